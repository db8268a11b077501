"""The exact value of an answer in case 2, whose matching is an assignment."""

import numpy as np

from controller.kernels.assignment import match
from controller.kernels.cache import entry
from controller.kernels.exact_value import snap_and_measure, sum_bits


@entry("c16[,,]", "i8", "c16[]", "boolean", "i8", "f8", "out c16[,]", "out i8[,]", "out i8[]")
def settle_overheard(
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
    """As `settle`."""
    snr = snap_and_measure(links, case, table, reflection, states)
    done = not rematch or match(snr, clock, deadline_s, matching)
    return sum_bits(snr, matching), done
