"""Impulse responses for gains that are known only on some subcarriers.

No receiver can see a phase that all of a subcarrier's gains share, and channels that were fitted to powers do not even
have one. So those phases, and with them a common delay, are free here: every pattern keeps its SNR on every subcarrier.
"""

from dataclasses import dataclass

import numpy as np

from controller.ofdm.waveform import Waveform

MISFIT = 1e-4  # of the power: taps that leave less than this move an SNR by under 0.1 dB
WEAKEST = 1e-3  # of the greatest singular value: weaker directions would need huge taps that cancel within the band
TAP_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # few taps are quick to simulate
SHIFTS = 17  # places at which a window of taps is tried around the mean delay
JUDGED_DRAWS = 8


@dataclass(frozen=True, eq=False)
class Taps:
    delays_samples: np.ndarray
    """(D,), from 0."""
    gains: np.ndarray
    """(K, D, X) for K draws."""

    def share_beyond(self, span_samples: float) -> float:
        """The share of the power that no stretch of delays so long can hold."""
        powers = np.sum(np.abs(self.gains) ** 2, axis=(0, 2))
        later = self.delays_samples - self.delays_samples[:, None]
        held = ((later >= 0) & (later <= span_samples)) @ powers
        return float(1 - held.max() / powers.sum()) if powers.any() else 0.0


def taps_for(responses: np.ndarray, waveform: Waveform) -> Taps:
    """Taps that give (K, N, X) responses, whose subcarriers run from the lowest up.

    If the waveform has N subcarriers too, those are the ones. Otherwise they are spread evenly over its band. A
    response that is smooth gets few taps. One that is not gets as many as it takes, even past the cyclic prefix.
    """
    count = responses.shape[1]
    if count == 1:
        return Taps(np.zeros(1), responses)
    band = (2 * waveform.bins[-1] + 1) / waveform.fft_size
    own = waveform.bins / waveform.fft_size
    frequencies = own if count == len(own) else band * ((np.arange(count) + 0.5) / count - 0.5)
    turned = _with_smooth_phases(responses)
    for taps in (taps for taps in TAP_COUNTS if taps <= count / 2):
        for candidate in (responses, turned):
            if fitted := _short_fit(candidate, frequencies, np.arange(taps, dtype=float)):
                return fitted
    if count > len(own):  # more detail than the waveform can see, so each of its subcarriers takes the nearest
        return taps_for(responses[:, np.abs(own[:, None] - frequencies).argmin(axis=1)], waveform)
    # With one tap for each bin of the transform, the basis is orthogonal and the fit exact.
    delays = np.arange(waveform.fft_size, dtype=float) if count == len(own) else np.arange(count) / band
    return _fit(turned, frequencies, delays, delays[len(delays) // 2])


def _with_smooth_phases(responses: np.ndarray) -> np.ndarray:
    """Each subcarrier turned to lie nearest the one below it."""
    steps_rad = np.angle(np.sum(responses[:, 1:] * responses[:, :-1].conj(), axis=2))
    phases_rad = np.cumsum(np.pad(steps_rad, ((0, 0), (1, 0))), axis=1)
    return responses * np.exp(-1j * phases_rad)[..., None].astype(responses.dtype)


def _short_fit(responses: np.ndarray, frequencies: np.ndarray, delays: np.ndarray) -> Taps | None:
    """By these taps at their best common delay, or None if they cannot give the responses."""
    judged = responses[:: -(-len(responses) // JUDGED_DRAWS)]
    turn = np.vdot(judged[:, 1:], judged[:, :-1])
    mean_delay = np.angle(turn) / (2 * np.pi * np.diff(frequencies).min())
    columns = np.hstack(list(judged)).astype(complex)
    if columns.shape[1] > len(columns):  # a square factor has the same misfit under any taps
        columns = np.linalg.qr(columns.conj().T).R.conj().T
    vectors, strengths, _ = np.linalg.svd(_basis(frequencies, delays), full_matrices=False)
    span = vectors[:, strengths > WEAKEST * strengths[0]]
    shifts = np.linspace(0, delays[-1], SHIFTS) - mean_delay
    kept = [np.linalg.norm(span.conj().T @ (_basis(frequencies, shift) * columns)) ** 2 for shift in shifts]
    if max(kept) < (1 - MISFIT) * np.linalg.norm(columns) ** 2:
        return None
    taps = _fit(responses, frequencies, delays, shifts[np.argmax(kept)])
    # The draws that were not judged must fit as well.
    given = _basis(frequencies, delays - shifts[np.argmax(kept)])
    for gains, response in zip(taps.gains, responses, strict=True):
        if np.linalg.norm(given @ gains - response) ** 2 > 2 * MISFIT * np.linalg.norm(response) ** 2:
            return None
    return taps


def _fit(responses: np.ndarray, frequencies: np.ndarray, delays: np.ndarray, shift: float) -> Taps:
    """Least squares, once the responses have been delayed by `shift` samples."""
    inverse = np.linalg.pinv(_basis(frequencies, delays - shift), WEAKEST)
    return Taps(delays, inverse.astype(responses.dtype) @ responses)


def _basis(frequencies: np.ndarray, delays: np.ndarray | float) -> np.ndarray:
    """(N, D): each delay's response, at frequencies in cycles per sample."""
    return np.exp(-2j * np.pi * np.outer(frequencies, delays))
