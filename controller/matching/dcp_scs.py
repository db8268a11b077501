"""The penalty method with each step solved by cvxpy and SCS, as the paper names. `dcp` is the quick form."""

import threading
from functools import lru_cache

import cvxpy as cp
import numpy as np
from scipy.optimize import linear_sum_assignment

from controller.convex import ANSWERED, Resolver
from controller.rate import pair_bits

BINARY_WITHIN = 0.01
TIE_BREAK = 0.1
PENALTIES = 0.004 * 4.0 ** np.arange(12)
PRINTED_PENALTIES = np.r_[0, 0.5 * 1.5 ** np.arange(30)]


def match_dcp_scs(snr: np.ndarray, deadline_s: float = np.inf, printed: bool = False) -> tuple[np.ndarray, str]:
    """The matching for (3, N) SNRs, and the status."""
    shares, status = penalised_shares(snr, deadline_s, printed)
    return linear_sum_assignment(shares, maximize=True)[1], status


def penalised_shares(snr: np.ndarray, deadline_s: float = np.inf, printed: bool = False) -> tuple[np.ndarray, str]:
    """The doubly stochastic x that maximises rate(x) - eta * sum of x (1 - x), with eta raised until x is binary.

    Each step replaces the penalty by its tangent. A pair's rate is x log(1 + min(A, D)), or with `printed` the
    paper's log(1 + min(A, x D)). They agree wherever x is binary; between, the latter hardly tells matchings apart.
    """
    size = snr.shape[1]
    program = _program(size, printed, threading.get_ident())
    given = program.param_dict
    gain = np.zeros((size, size))
    if printed:
        destination = np.maximum(snr[2, :, None] + snr[1], 1e-6)
        given["floor"].value = 1 / destination
        given["cap"].value = np.minimum(snr[0, :, None] / destination, 1)
    else:
        gain = pair_bits(snr)
        gain -= gain.max(axis=1, keepdims=True)  # the same for every matching, and it would swamp the tolerance
    resolver = Resolver(program, 1e-4, 2500, deadline_s)
    rng = np.random.default_rng(0)
    shares = np.eye(size)
    for penalty in PRINTED_PENALTIES if printed else PENALTIES:
        # A tangent taken exactly between two equal matchings would never leave that point.
        tangent_at = shares + TIE_BREAK * rng.random(shares.shape)
        given["slope"].value = gain - penalty * (1 - 2 * tangent_at)
        status = resolver.solve()
        if status not in ANSWERED:
            return shares, status
        shares = np.asarray(program.var_dict["shares"].value)
        if shares.max(axis=1).min() > 1 - BINARY_WITHIN:
            return shares, "done"
    return shares, "inaccurate"


@lru_cache(maxsize=16)
def _program(size: int, printed: bool, thread: int) -> cp.Problem:
    """Built once for each size and `thread`, since solving writes to it."""
    shape = (size, size)
    shares = cp.Variable(shape, "shares", nonneg=True)
    objective = cp.sum(cp.multiply(cp.Parameter(shape, "slope"), shares))
    if printed:  # log(1 + min(A, x D)) less the constant log D
        objective += cp.sum(cp.log(cp.Parameter(shape, "floor") + cp.minimum(shares, cp.Parameter(shape, "cap"))))
    return cp.Problem(cp.Maximize(objective), [cp.sum(shares, axis=0) == 1, cp.sum(shares, axis=1) == 1])
