"""A perfect null with continuous phases, which exists where the links have far fewer taps than there are elements."""

import math

import numpy as np

from controller.kernels.arrays import empty, zeros
from controller.kernels.cache import allocating, entry, kernel

ROUNDING = 1e-13  # the share of the strongest row's energy that is taken for rounding
PERFECT = 1e-21  # where random phases leave 1 for each tap. Any deeper, and rounding would decide the value
STEP, MOMENTUM = 2.2, 0.3  # Polyak's heavy ball, for curvatures from 0.09 to 1.09: an orthonormal basis gives 0 to 1
STEPS_TO_HALVE = 40  # slower than this, the null is out of reach


@kernel
def _inner(first: np.ndarray, second: np.ndarray) -> complex:
    """The sum of first * conj(second), for complex vectors as (2, size) real and imaginary parts."""
    real, imaginary = 0.0, 0.0
    for m in range(first.shape[1]):
        real += first[0, m] * second[0, m] + first[1, m] * second[1, m]
        imaginary += first[1, m] * second[0, m] - first[0, m] * second[1, m]
    return complex(real, imaginary)


@kernel
def _add(target: np.ndarray, factor: complex, source: np.ndarray) -> None:
    real, imaginary, source_real, source_imaginary = target[0], target[1], source[0], source[1]
    for m in range(len(real)):
        real[m] += factor.real * source_real[m] - factor.imag * source_imaginary[m]
        imaginary[m] += factor.real * source_imaginary[m] + factor.imag * source_real[m]


@allocating
def _span(direct: np.ndarray, cascaded: np.ndarray, basis: np.ndarray) -> int:
    """Fills `basis` with an orthonormal one for the conjugate rows, by Gram-Schmidt. The rank, or 0 if too high."""
    count, elements = cascaded.shape
    rows, missed = empty((count, 2, elements + 1), np.float64), empty(count, np.float64)
    floor = 0.0
    for row in range(count):
        for m in range(elements):
            rows[row, 0, m], rows[row, 1, m] = cascaded[row, m].real, -cascaded[row, m].imag
        rows[row, 0, elements], rows[row, 1, elements] = direct[row].real, -direct[row].imag
        missed[row] = _inner(rows[row], rows[row]).real
        floor = max(floor, ROUNDING * missed[row])
    for rank in range(len(basis) + 1):
        pivot = 0
        for row in range(count):
            pivot = row if missed[row] > missed[pivot] else pivot
        if missed[pivot] <= floor:
            return rank
        if rank == len(basis):
            break
        rest = rows[pivot]
        for earlier in range(2 * rank):  # twice, since once leaves the rounding errors of the larger parts
            _add(rest, -_inner(rest, basis[earlier % rank]), basis[earlier % rank])
        _add(basis[rank], 1 / math.sqrt(_inner(rest, rest).real) + 0j, rest)
        for row in range(count):
            part = _inner(rows[row], basis[rank])
            missed[row] -= part.real**2 + part.imag**2
        missed[pivot] = 0.0
    return 0


@entry("c16[]", "c16[,]", "i8", "out c16[]")
def null_exactly(direct: np.ndarray, cascaded: np.ndarray, most_rank: int, reflection: np.ndarray) -> bool:
    """Moves `reflection` until direct + cascaded @ reflection is 0 on every row. False if it cannot.

    It alternates between taking out the part that the rows see and putting each element back on the unit circle.
    """
    size = len(reflection) + 1
    basis, x = zeros((most_rank, 2, size), np.float64), zeros((2, size), np.float64)
    before, aim = zeros((2, size), np.float64), zeros((2, size), np.float64)
    rank = _span(direct, cascaded, basis)
    for m in range(size):
        value = reflection[m] if m < size - 1 else 1 + 0j
        x[0, m] = before[0, m] = value.real
        x[1, m] = before[1, m] = value.imag
    goal, idle = np.inf, 0
    while rank and idle < STEPS_TO_HALVE:
        for part in range(2):
            for m in range(size):
                aim[part, m] = x[part, m] + MOMENTUM * (x[part, m] - before[part, m])
                before[part, m] = x[part, m]
        power = 0.0
        for tap in range(rank):
            seen = _inner(x, basis[tap])
            power += seen.real**2 + seen.imag**2
            _add(aim, -STEP * seen, basis[tap])
        if power < PERFECT:
            for m in range(size - 1):
                reflection[m] = complex(x[0, m], x[1, m]) * complex(x[0, size - 1], -x[1, size - 1])
            return True
        goal, idle = (power / 2, 0) if power < goal else (goal, idle + 1)
        for m in range(size):
            scale = 1 / math.sqrt(aim[0, m] ** 2 + aim[1, m] ** 2 + 1e-300)
            x[0, m], x[1, m] = aim[0, m] * scale, aim[1, m] * scale
    return False
