"""Receiving the pilot: one symbol, repeated with no prefix, so that any window of an FFT's length holds all of it."""

from dataclasses import dataclass

import numpy as np

from controller.ofdm.waveform import MAX_OFFSET, Waveform, phasor


@dataclass(frozen=True, eq=False)
class Pilots:
    responses: np.ndarray
    """(P, N) each window's gain per subcarrier: FFT / fft_size / pilot, averaged over its symbols."""
    scatter: np.ndarray
    """(P,) the power per bin by which one of a window's symbols differs from their mean: noise and distortion."""
    symbols: int
    offset: float
    """The carrier offset in cycles per sample."""

    def power(self, noise_power: float) -> np.ndarray:
        """(P, N) squared gains, less what the noise adds to them."""
        return np.maximum(np.abs(self.responses) ** 2 - noise_power / self.symbols, 0)


def measure_floor(samples: np.ndarray, waveform: Waveform) -> tuple[complex, float]:
    """The DC spur and the noise power per subcarrier of a capture with no signal. Short bursts are ignored."""
    dc = complex(samples.mean())
    spectra = np.fft.fft(split_symbols(samples - dc, waveform), norm="forward")[:, waveform.bins]
    powers = [np.mean(np.abs(part) ** 2) for part in np.array_split(spectra, min(7, len(spectra)))]
    return dc, float(np.median(powers))


def split_symbols(samples: np.ndarray, waveform: Waveform) -> np.ndarray:
    """(..., K, fft_size) of (..., samples)."""
    whole = samples.shape[-1] // waveform.fft_size * waveform.fft_size
    return samples[..., :whole].reshape(*samples.shape[:-1], -1, waveform.fft_size)


def demodulate(windows: np.ndarray, waveform: Waveform, starts: np.ndarray | None = None) -> Pilots:
    """Responses of (P, K, fft_size) samples of one link, free of DC, with K of 2 or more.

    Each response has its own unknown phase and delay, unless the windows were cut from one capture at `starts`.
    """
    count, symbols, size = windows.shape
    turn = _turns(np.vdot(windows[:, :-1], windows[:, 1:]))
    if symbols >= 4:  # the phase between the two halves is a finer measure
        half = symbols // 2
        first, second = (phasor(-turn * np.arange(at, at + half)) @ windows[:, at : at + half] for at in (0, half))
        turn += _turns(np.vdot(first, second)) / half
    mean = (phasor(-turn * np.arange(symbols)) / np.float32(symbols)) @ windows
    scatter = (_mean_power(windows.reshape(count, -1)) - _mean_power(mean)) * symbols / (symbols - 1) / size
    spectra = np.fft.fft(mean * phasor(-turn * np.arange(size) / size), norm="forward")
    shift = _integer_offset(spectra, waveform, turn)
    offset = (turn + shift) / size
    responses = spectra[:, (waveform.bins + shift) % size] * waveform.pilot.conj().astype(spectra.dtype)
    if starts is not None:
        responses *= phasor(-offset * starts)[:, None] * waveform.advance(-starts * (1 + waveform.drift(offset)))
    return Pilots(responses, np.maximum(scatter, 0), symbols, offset)


def _integer_offset(spectra: np.ndarray, waveform: Waveform, turn: float) -> int:
    """The shift in bins that puts most power in the band and best matches the pilot's steps of phase."""
    size = waveform.fft_size
    reach = min(MAX_OFFSET * waveform.carrier_hz / waveform.sample_rate_hz * size + 0.5, size / 2)
    shifts = np.arange(np.ceil(-reach - turn), np.floor(reach - turn) + 1).astype(int)
    places = (waveform.bins[:, None] + shifts) % size
    below = waveform.neighbours
    template = np.zeros((size, len(shifts)), np.complex64)
    template[places[below], np.arange(len(shifts))] = (waveform.pilot[below] * waveform.pilot[below + 1].conj())[
        :, None
    ]
    match = np.abs((np.roll(spectra, -1, axis=1) * spectra.conj()) @ template).sum(axis=0)
    return int(shifts[np.argmax(match + (np.abs(spectra) ** 2).sum(axis=0)[places].sum(axis=0))])


def _turns(value: complex) -> float:
    return float(np.angle(value)) / (2 * np.pi)


def _mean_power(rows: np.ndarray) -> np.ndarray:
    return np.vecdot(rows, rows).real / rows.shape[1]
