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
BISECTIONS = 7  # which find the eigenvalue's excess over 1 to about a tenth


@kernel
def _is_above(level: float, matrix: np.ndarray, work: np.ndarray) -> bool:
    """Whether level * I - matrix is positive definite, by elimination on its upper triangle."""
    span, width = matrix.shape
    for row in range(span):
        for block in range(row // LANES, width):
            work[row, block] = matrix[row, block]
    for row in range(span):
        pivot = np.float32(level) - pick(work[row, row // LANES], row % LANES).real
        if not pivot > 0:
            return False
        for later in range(row + 1, span):
            weight = pick(conj(work[row, later // LANES]) * (np.float32(1) / pivot), later % LANES)
            for block in range(later // LANES, width):
                work[later, block] = multiply_add(weight, work[row, block], work[later, block])
    return True


@allocating
def ceiling(slot: Lifted) -> float:
    """No X has a higher bill at the slot's prices."""
    span, width = slot.basis.shape
    rows, triangle = zero_rows(span, width), np.zeros((span, span), np.complex64)
    shares, prices = every(0.0), every(0.0)
    for block in range(width):
        shares += slot.share[block]
        scale = 1.0 / sqrt(slot.share[block])
        for k in range(span):
            rows[k, block] = slot.basis[k, block] * scale
    for k in range(span):  # basis Y^-1/2 = triangle.T @ (orthonormal rows), which leave the eigenvalues alone
        triangle[k, k] = normalise(rows[k])
        for later in range(k + 1, span):
            triangle[k, later] = remove(rows[k], rows[later])
    left, right = zero_rows(span, len(slot.price)), zero_rows(span, len(slot.price))
    combine(triangle, span, slot.mix, right)
    for block in range(len(slot.price)):
        prices += slot.price[block]
        for k in range(span):
            left[k, block] = conj(right[k, block]) * slot.price[block]
    project(left, span, right, triangle)
    matrix, work = zero_rows(span, blocks(span)), zero_rows(span, blocks(span))
    padded, trace = np.zeros(blocks(span) * LANES, np.complex64), 0.0
    for k in range(span):
        trace += triangle[k, k].real
        for column in range(span):
            padded[column] = triangle[k, column]
        for block in range(blocks(span)):
            matrix[k, block] = load(padded, block * LANES)
    low, high = ROUNDING, max(trace - 1, ROUNDING)  # the eigenvalue is from 1 to the trace
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        if _is_above(1 + middle, matrix, work):
            high = middle
        else:
            low = middle
    factored = total(shares) * (1 + high) * (1 + ROUNDING)
    return (math.sqrt(factored) + NEGLIGIBLE * math.sqrt(total(prices))) ** 2  # with what the factors leave out
