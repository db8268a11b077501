"""A ceiling on one slot's bill over every X, of any rank.

For links G, prices D and any shares Y > 0, each X >= 0 with a unit diagonal has

    trace(D G X G^H) <= sum(Y) * (the largest eigenvalue of T),    T = D^1/2 G Y^-1 G^H D^1/2.

T is formed at the size of the links' rank. That no eigenvalue exceeds a level is proved by a Cholesky factorisation of
level * I - T, so the ceiling holds whatever the ascent did.
"""

import math

import numpy as np

from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import LANES, conj, every, load, multiply_add, pick, sqrt, total
from controller.kernels.sdr.factor import NEGLIGIBLE, normalise, remove
from controller.kernels.sdr.lifted import Lifted
from controller.kernels.sdr.matrices import blocks, combine, project, zero_rows

ROUNDING = 3e-5  # of the eigenvalue, for float32
LEAST_EXCESS = 5e-5  # of the eigenvalue over 1: 0.0002 dB. It is tried first, and usually holds
CLOSE_ENOUGH = 1.2  # the ratio at which the bisection for a larger excess ends


@kernel
def _is_above(level: float, matrix: np.ndarray, work: np.ndarray) -> bool:
    """Whether level * I - matrix is positive definite, by elimination on its lower triangle from the last row up."""
    for row in range(len(matrix)):
        for block in range(blocks(row + 1)):
            work[row, block] = matrix[row, block]
    for row in range(len(matrix) - 1, -1, -1):
        pivot = np.float32(level) - pick(work[row, row // LANES], row % LANES).real
        if not pivot > 0:
            return False
        for other in range(row):
            weight = pick(conj(work[row, other // LANES]) * (np.float32(1) / pivot), other % LANES)
            for block in range(blocks(other + 1)):
                work[other, block] = multiply_add(weight, work[row, block], work[other, block])
    return True


@allocating
def ceiling(slot: Lifted) -> float:
    """No X has a higher bill at the slot's prices."""
    span, width = slot.basis.shape
    rows, seen = zero_rows(span, width), zero_rows(span + 1, len(slot.price))
    shares, prices = every(0.0), every(0.0)
    for block in range(width):
        shares += slot.share[block]
        scale = 1.0 / sqrt(slot.share[block])
        for k in range(span):
            rows[k, block] = slot.basis[k, block] * scale
    for block in range(len(slot.price)):
        prices += slot.price[block]
    matrix, work, trace = zero_rows(span, blocks(span)), zero_rows(span, blocks(span)), 0.0
    parts = np.zeros((1, blocks(span) * LANES), np.complex64)
    for k in range(span):  # G Y^-1/2 = seen.T @ (orthonormal rows), and those leave the eigenvalues alone
        parts[0, 0] = normalise(rows[k])
        for later in range(k + 1, span):
            parts[0, later - k] = remove(rows[k], rows[later])
        combine(parts, np.int64(1), slot.mix[k:], seen[span - 1 - k :])
    for k in range(span):  # each row of T as far as its diagonal
        for block in range(len(slot.price)):
            seen[span, block] = conj(seen[k, block]) * slot.price[block]
        project(seen[span:], np.int64(1), seen[: k + 1], parts)
        trace += parts[0, k].real
        for block in range(blocks(k + 1)):
            matrix[k, block] = load(parts[0], block * LANES)
    if not trace < np.inf:
        return np.inf
    low, high = LEAST_EXCESS, max(trace - 1, LEAST_EXCESS)  # the eigenvalue is from 1 to the trace
    trial = low
    while high > CLOSE_ENOUGH * low:
        if _is_above(1 + trial, matrix, work):
            high = trial
        else:
            low = trial
        trial = math.sqrt(low * high)
    factored = total(shares) * (1 + high) * (1 + ROUNDING)
    return (math.sqrt(factored) + NEGLIGIBLE * math.sqrt(total(prices))) ** 2  # with what the factors leave out
