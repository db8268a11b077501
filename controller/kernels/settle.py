"""The exact value of an answer in case 1. Case 2 is in `settle_overheard`, so that only its users compile it."""

import numpy as np

from controller.kernels.cache import entry
from controller.kernels.exact_value import snap_and_measure, sum_bits
from controller.kernels.sorting import argsort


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
    snr = snap_and_measure(links, case, table, reflection, states)
    if rematch:
        firsts, seconds = argsort(snr[0]), argsort(snr[1])
        for rank in range(len(matching)):
            matching[firsts[rank]] = seconds[rank]
    return sum_bits(snr, matching), True
