"""Before and after the FFTs of a frame's S windows. Window s opens at the fractional place openings[s]."""

import math

import numpy as np

from controller.kernels.cache import entry, kernel


@kernel
def _phasor(turns: float) -> complex:
    return complex(math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns))


@entry("complex64[]", "float64[]", "float64", "float64", "out complex64[,]")
def cut(samples: np.ndarray, openings: np.ndarray, offset: float, scale: float, windows: np.ndarray) -> None:
    """Fills (2 S + 1, fft_size) with the windows, their conjugates and a constant, all less the carrier offset."""
    carrier, value, step = windows[-1], complex(scale), _phasor(-offset)
    for i in range(len(carrier)):
        carrier[i] = value
        value *= step
    for s in range(len(openings)):
        window, plain, mirrored = samples[int(openings[s] + 0.5) :], windows[s], windows[len(openings) + s]
        for i in range(min(len(carrier), len(window))):
            plain[i] = window[i] * carrier[i]
            mirrored[i] = window[i].conjugate() * carrier[i]


@entry("complex64[,]", "float64[]", "float64", "float64", "int64[]", "int64[]", "out complex64[,,]", "out float32[]")
def pick(
    spectra: np.ndarray,
    openings: np.ndarray,
    offset: float,
    early: float,
    bins: np.ndarray,
    guards: np.ndarray,
    planes: np.ndarray,
    levels: np.ndarray,
) -> None:
    """The (3, S, N) subcarriers of what `cut` made, on one reference of phase and time; and the guards' mean power."""
    for s in range(len(openings)):
        start = int(openings[s] + 0.5)
        slope = (openings[s] - start + early) / spectra.shape[1]
        factor = step = _phasor(slope)
        for n in range(len(bins)):
            follows = n > 0 and bins[n] == bins[n - 1] + 1
            factor = factor * step if follows else _phasor(slope * bins[n] - offset * start)
            planes[0, s, n] = spectra[s, bins[n]] * np.complex64(factor)
            planes[1, s, n] = spectra[len(openings) + s, bins[n]] * np.complex64(factor)
            planes[2, s, n] = spectra[-1, bins[n]] * np.complex64(factor)
        total = 0.0
        for n in range(len(guards)):
            value = spectra[s, guards[n]]
            total += value.real * value.real + value.imag * value.imag
        levels[s] = total / len(guards)
