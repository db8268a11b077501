"""A burst of data symbols after a run of pilots. The sender repeats it, so a capture starts anywhere in it."""

import numpy as np

from controller.ofdm import qam
from controller.ofdm.pilots import demodulate, split_symbols
from controller.ofdm.waveform import Waveform, phasor

PILOTS = 24
SYMBOLS = 64
STEADINESS = 1500  # the weight of the last symbol's phase against new decisions, in SNR summed over subcarriers


def burst_samples(waveform: Waveform) -> int:
    return PILOTS * waveform.fft_size + SYMBOLS * (waveform.fft_size + waveform.prefix_samples)


def capture_samples(waveform: Waveform) -> int:
    """A capture this long holds the data with a run of pilots on each side."""
    return 2 * burst_samples(waveform) + (PILOTS + 8) * waveform.fft_size


def modulate_burst(values: np.ndarray, waveform: Waveform) -> np.ndarray:
    """Samples of (N, SYMBOLS) values of unit power."""
    symbols = waveform.modulate(values.T)
    data = np.hstack([symbols[:, -waveform.prefix_samples :], symbols]).ravel()
    samples = np.concatenate([np.tile(waveform.modulate(waveform.pilot), PILOTS), data])
    return np.clip(samples.view(float), -0.999, 0.999).view(complex).astype(np.complex64)


def demodulate_burst(samples: np.ndarray, waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
    """The (N, SYMBOLS) received values and the (N,) channel, of a capture that is free of DC."""
    size, prefix, length = waveform.fft_size, waveform.prefix_samples, burst_samples(waveform)
    start, offset = _find_pilots(samples, waveform)
    pace = 1 + waveform.drift(offset)
    # Each window opens half a prefix early: the mean delay is at zero, with echoes on both sides of it.
    before = size * np.arange(1, PILOTS)
    places = np.concatenate([before, PILOTS * size + (size + prefix) * np.arange(SYMBOLS) + prefix, length + before])
    exact = start + (places - prefix // 2) / pace
    starts = np.rint(exact).astype(int)
    index = starts[:, None] + np.arange(size)
    spectra = np.fft.fft(samples.take(index, mode="clip") * phasor(-offset * index), norm="forward")
    values = spectra[:, waveform.bins] * waveform.advance(exact - starts)

    runs = values[: len(before)], values[-len(before) :]
    turns = np.angle(np.vdot(runs[0].mean(axis=0), runs[1].mean(axis=0))) / (2 * np.pi)
    values *= phasor(-turns * places / length)[:, None]
    channel = np.concatenate(runs).mean(axis=0) * waveform.pilot.conj()
    return values[len(before) : -len(before)].T, channel


def follow_phase(received: np.ndarray, channel: np.ndarray, width: int) -> np.ndarray:
    """The received values, over the noise, less the oscillators' wander as confident decisions show it."""
    weights = np.abs(channel) ** 2
    sure = (weights > 1.2 * 2**width) & (np.mean(np.abs(received) ** 2, axis=1) > weights / 4)  # strong, and in use
    if not sure.any():
        return received
    turn, turns = 1 + 0j, []
    for values in (received[sure] / channel[sure, None]).T:
        decided = qam.to_symbols(qam.to_bits(values * turn, width), width)
        turn *= np.exp(-1j * np.angle(weights[sure] @ (values * turn * decided.conj()) + STEADINESS))
        turns.append(turn)
    return received * np.array(turns)


def _find_pilots(samples: np.ndarray, waveform: Waveform) -> tuple[float, float]:
    """Where a run of pilots starts, and the carrier offset in cycles per sample."""
    size, run = waveform.fft_size, (PILOTS - 1) * waveform.fft_size
    sums = np.cumsum(samples[size:] * samples[:-size].conj(), dtype=complex)
    repeats = np.abs(sums[run:] - sums[:-run])
    rough = 4 * size + int(np.argmax(repeats[4 * size : 4 * size + burst_samples(waveform)]))
    if repeats[: 4 * size].max() > repeats[rough] and rough < 6 * size:  # the run began just before the search
        rough = int(np.argmax(repeats[: 4 * size])) + burst_samples(waveform)
    inner = rough + 2 * size
    pilots = demodulate(split_symbols(samples[inner : rough + run - size], waveform)[None], waveform)
    delay = waveform.delay_samples(pilots.responses)

    # The delay places the symbols' edges; the run is the whole symbols that best match what was just heard.
    first = max(round(inner + delay) - 5 * size, round(inner + delay) % size)
    span = samples[first : first + (PILOTS + 6) * size]
    blocks = split_symbols(span * phasor(-pilots.offset * np.arange(len(span))), waveform)
    heard = waveform.modulate(pilots.responses[0] * waveform.advance(round(inner + delay) - inner) * waveform.pilot)
    match = np.abs(np.convolve(blocks @ heard.conj(), np.ones(PILOTS), "valid"))
    return first + size * int(np.argmax(match)), pilots.offset
