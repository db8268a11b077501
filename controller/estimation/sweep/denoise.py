"""Denoising in the delay domain: a room has few taps, and every element sees the same ones."""

from functools import cache
from types import ModuleType

import numpy as np

from controller.ofdm.waveform import Waveform

# Beyond the short delays there is signal if their power exceeds this many times their noise, plus this share of all.
ECHO_NOISE, ECHO_SHARE = 1.5, 1e-3


@cache
def kernels() -> ModuleType:
    from controller.receiver_kernels import gains

    return gains


def denoise(gains: np.ndarray, variance: float, waveform: Waveform, noise_powers: np.ndarray | None = None) -> float:
    """Cleans (N, G + 1) complex64 gains in place. Returns the share of the noise that is left.

    The gains have been divided by the roots of the (N,) `noise_powers`, so that all have a noise of `variance`, and
    their mean delay is zero. Keeps the delays within half a prefix, unless there is signal beyond them, then shrinks
    the singular values as Gavish and Donoho (arXiv:1405.7511) do.
    """
    basis = _short_delays(waveform)
    if noise_powers is not None:
        basis = np.ascontiguousarray(np.linalg.qr(basis.T * noise_powers[:, None] ** -0.5)[0].T, np.float32)
    left = kernels().shrink(gains.view(np.float32), basis, variance, ECHO_NOISE, ECHO_SHARE)
    if left < 0:
        left = kernels().shrink(gains.view(np.float32), np.eye(len(gains), dtype=np.float32), variance, 0, 1)
    return left


@cache
def _short_delays(waveform: Waveform) -> np.ndarray:
    """(B, N) an orthonormal basis of the responses whose delays lie within half a prefix of zero."""
    apart = np.subtract.outer(waveform.bins, waveform.bins)
    weights, vectors = np.linalg.eigh(np.sinc(apart * waveform.prefix_samples / waveform.fft_size))
    return np.ascontiguousarray(vectors[:, weights > 1e-3 * weights[-1]].T, np.float32)
