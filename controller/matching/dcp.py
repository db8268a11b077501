"""Matching by the difference-of-convex penalty: problem P6 and the inner loop of Algorithm 3 in the paper."""

import time

import numpy as np
from scipy.optimize import linear_sum_assignment

from controller.rate import pair_bits

PENALTY = 0.004  # eta, in bits; under 1 bit a pair, a share of the best pair's rate


def match_dcp(snr: np.ndarray, deadline_s: float = np.inf, printed: bool = False) -> tuple[np.ndarray, str]:
    """The matching for (3, N) SNRs that maximises rate(x) - eta * sum of x (1 - x) from the diagonal, and the status.

    A pair's rate is x log(1 + min(A, D)). With the penalty replaced by its tangent at the last x, a step is a linear
    program over the doubly stochastic matrices, so its optimum is an assignment. The first step is also the last:
    its x is binary, and the tangent there only adds to that x's lead.

    With `printed` the rate is the paper's log(1 + min(A, x D)). Those steps are not linear, and SCS takes them.
    """
    if printed:
        from controller.matching.dcp_scs import match_dcp_scs

        return match_dcp_scs(snr, deadline_s, printed=True)
    if time.perf_counter() >= deadline_s:
        return np.arange(snr.shape[1]), "time-limit"
    slope = pair_bits(snr)
    slope.flat[:: len(slope) + 1] += 2 * PENALTY * min(1.0, slope.max())
    return linear_sum_assignment(slope, maximize=True)[1], "done"
