"""Denoising in the delay domain: a room has few taps, and every element sees the same ones."""

from functools import cache

import numpy as np

from controller.ofdm.waveform import Waveform


def denoise(gains: np.ndarray, variances: np.ndarray, waveform: Waveform) -> tuple[np.ndarray, float]:
    """Cleaner (N, C) gains, less their mean delay, and the share of the noise that is left in them.

    `variances` is (C,), each column's noise. Keeps the delays within half a prefix of the mean, unless there is
    signal beyond them, then shrinks the singular values as Gavish and Donoho (arXiv:1405.7511) do.
    """
    scale = np.sqrt(variances)
    white = gains * waveform.advance(waveform.delay_samples(gains.T))[:, None] / scale
    basis = _short_delays(waveform)
    taps = basis.T @ white
    inside, total = np.vdot(taps, taps).real, np.vdot(white, white).real
    if total - inside > 1.5 * (white.size - taps.size) + 1e-3 * total:
        basis, taps = np.eye(len(white)), white
    powers, directions = np.linalg.eigh(taps @ taps.conj().T)
    ratio = min(taps.shape) / max(taps.shape)
    level = np.maximum(powers / max(taps.shape), (1 + np.sqrt(ratio)) ** 2)
    keep = np.sqrt(np.maximum((level - ratio - 1) ** 2 - 4 * ratio, 0)) / level
    cleaned = (basis @ (directions * keep)) @ (directions.conj().T @ taps)
    return cleaned * scale, float(np.sum(keep**2)) / len(white)


@cache
def _short_delays(waveform: Waveform) -> np.ndarray:
    """(N, B) an orthonormal basis of the responses whose delays lie within half a prefix of zero."""
    apart = np.subtract.outer(waveform.bins, waveform.bins)
    weights, vectors = np.linalg.eigh(np.sinc(apart * waveform.prefix_samples / waveform.fft_size))
    return vectors[:, weights > 1e-3 * weights[-1]]
