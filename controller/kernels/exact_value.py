"""The exact SNRs and rate of an answer, in float64."""

import math

import numpy as np

from controller.kernels.arrays import empty
from controller.kernels.cache import allocating, kernel


@kernel
def _snr(gains: np.ndarray, reflection: np.ndarray) -> float:
    real, imaginary = gains[len(reflection)].real, gains[len(reflection)].imag
    for m in range(len(reflection)):
        real += gains[m].real * reflection[m].real - gains[m].imag * reflection[m].imag
        imaginary += gains[m].real * reflection[m].imag + gains[m].imag * reflection[m].real
    return real * real + imaginary * imaginary


@allocating
def snap_and_measure(
    links: np.ndarray, case: int, table: np.ndarray, reflection: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Moves `reflection` to the nearest that the surface can take, fills in `states`, and returns the (3, N) SNRs."""
    _, subcarriers, size = links.shape
    for slot in range(2):
        for m in range(size - 1):
            value, least = reflection[slot, m], np.inf
            for state in range(len(table)):
                error = value - table[state]
                if error.real**2 + error.imag**2 < least:
                    least, states[slot, m] = error.real**2 + error.imag**2, state
            if len(table):
                reflection[slot, m] = table[states[slot, m]]
            else:
                length = math.sqrt(value.real**2 + value.imag**2)
                reflection[slot, m] = value * (1 / length) if length > 1e-100 else 1
    snr = empty((3, subcarriers), np.float64)
    for link in range(3):
        for p in range(subcarriers):
            snr[link, p] = _snr(links[link, p], reflection[link % 2]) if link <= case else 0.0
    return snr


@kernel
def sum_bits(snr: np.ndarray, matching: np.ndarray) -> float:
    nats = 0.0
    for p in range(len(matching)):
        nats += math.log1p(min(snr[0, p], snr[2, p] + snr[1, matching[p]]))
    return nats / math.log(2)
