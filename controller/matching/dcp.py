"""Matching by the difference-of-convex penalty: problem P6 and the inner loop of Algorithm 3 in the paper."""

import math
import time

import numpy as np

from controller.kernels.assignment import match_with_bonus
from controller.kernels.clock import CLOCK_ADDRESS

PENALTY = 0.003  # eta, in nats; under an SNR of 1, a share of the highest


def match_dcp(snr: np.ndarray, deadline_s: float = math.inf, printed: bool = False) -> tuple[np.ndarray, str]:
    """The matching for (3, N) SNRs that the penalty method finds for rate(x) - eta * sum of x (1 - x), and the status.

    x starts on the diagonal, with each hop's subcarriers numbered in order of strength. A pair's rate is
    x log(1 + min(A, D)). With the penalty replaced by its tangent at the last x, a step is a linear program over the
    doubly stochastic matrices, so its optimum is an assignment, in which the last x's pairs earn 2 eta more. The first
    step is also the last: its x is binary, and the tangent there only adds to that x's lead.

    With `printed` the rate is the paper's log(1 + min(A, x D)). Those steps are not linear, and SCS takes them.
    """
    if printed:
        from controller.matching.dcp_scs import match_dcp_scs

        return match_dcp_scs(snr, deadline_s, printed=True)
    matching = np.arange(snr.shape[1])
    if time.perf_counter() >= deadline_s:
        return matching, "time-limit"
    snr = np.ascontiguousarray(snr, float)
    highest = snr.max()
    if snr.shape != (3, len(matching)) or not math.isfinite(highest):  # the kernel checks nothing
        raise ValueError("the SNRs must be finite and of shape (3, N)")
    done = match_with_bonus(snr, 2 * PENALTY * min(1.0, highest), CLOCK_ADDRESS, deadline_s, matching)
    return matching, "done" if done else "time-limit"
