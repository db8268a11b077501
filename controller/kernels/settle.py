"""The exact value of an answer, in float64."""

import math

import numpy as np

from controller.kernels.assignment import match
from controller.kernels.cache import entry, kernel


@kernel
def _snr(gains: np.ndarray, reflection: np.ndarray) -> float:
    real, imaginary = gains[len(reflection)].real, gains[len(reflection)].imag
    for m in range(len(reflection)):
        real += gains[m].real * reflection[m].real - gains[m].imag * reflection[m].imag
        imaginary += gains[m].real * reflection[m].imag + gains[m].imag * reflection[m].real
    return real * real + imaginary * imaginary


@entry("c16[,,]", "i8", "c16[]", "boolean", "i8", "f8", "out c16[,]", "out i8[,]", "out i8[]")
def settle(
    links: np.ndarray,
    case: int,
    table: np.ndarray,
    rematch: bool,
    clock: int,
    deadline_s: float,
    reflection: np.ndarray,
    states: np.ndarray,
    matching: np.ndarray,
) -> tuple[float, bool]:
    """Moves `reflection` to the nearest that the surface can take, fills in `states`, and returns sum_bits.

    An empty table means continuous phases. `matching` is replaced by the best one if `rematch`; the second result
    is False if the deadline stopped that.
    """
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
    snr = np.empty((3, subcarriers))
    for link in range(3):
        for p in range(subcarriers):
            snr[link, p] = _snr(links[link, p], reflection[link % 2]) if link <= case else 0.0
    done = not rematch or match(snr, clock, deadline_s, matching)
    nats = 0.0
    for p in range(subcarriers):
        nats += math.log1p(min(snr[0, p], snr[2, p] + snr[1, matching[p]]))
    return nats / math.log(2), done
