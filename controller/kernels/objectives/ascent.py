"""Continuous phases, by limited-memory BFGS (Nocedal and Wright, algorithm 7.4), with a start in each lane.

A lane whose step lost goes back and tries a shorter one, so that all lanes do the same work with no line search.
"""

from typing import NamedTuple

import numpy as np

from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import Lanes, conj, dot, every, maximum, minimum, multiply_add, real_zeros, sqrt, where
from controller.kernels.slot import Slot

MEMORY = 4  # steps whose curvature is remembered
FIRST_STEP, LONGEST_STEP = 0.4, 0.8  # RMS over the elements, in radians


class Ascent(NamedTuple):
    """All in lanes. The slot's `before` is the best point so far, and its `x` the one on trial."""

    gradient: np.ndarray
    """In the phases, at the best point."""
    steps: np.ndarray
    """MEMORY steps end to end, as a ring."""
    changes: np.ndarray
    """How much the gradient fell over each."""
    direction: np.ndarray
    inverse_curvatures: np.ndarray
    """1 / (step . change), or 0 to forget that step."""
    shares: np.ndarray
    state: np.ndarray
    """The best point's value; the first guess at the inverse Hessian; the part of the full step that is trusted."""


@allocating
def make_ascent(size: int) -> Ascent:
    return Ascent(
        real_zeros(size),
        real_zeros(MEMORY * size),
        real_zeros(MEMORY * size),
        real_zeros(size),
        real_zeros(MEMORY),
        real_zeros(MEMORY),
        real_zeros(3),
    )


@kernel
def take_trial(ascent: Ascent, slot: Slot, value: Lanes, count: int, is_fresh: bool) -> None:
    """Learns from the trial point after `count` steps, whose slope is in the slot, and keeps it where it gained.

    `is_fresh` says that the objective has just changed, and that the trial point is the best point again.
    """
    size, state, place = len(slot.x), ascent.state, (count + MEMORY - 1) % MEMORY
    gained = value > (every(-1e30) if is_fresh else state[0])
    curvature, bend, length = every(0.0), every(1e-30), every(1e-30)
    for m in range(size):
        gradient = 2.0 * dot(conj(slot.slope[m]), slot.x[m] * 1j)
        scale = slot.weight[0, m] * slot.weight[1, m]  # a weak element has a small gradient, and as far to turn
        if not is_fresh:
            change = ascent.changes[place * size + m] = ascent.gradient[m] - gradient
            curvature += change * ascent.steps[place * size + m]
            bend += change * change * scale
        length += (gradient * scale) * (gradient * scale)
        ascent.gradient[m] = where(gained, gradient, ascent.gradient[m])
        slot.before[m] = where(gained, slot.x[m], slot.before[m])
    state[0] = where(gained, value, state[0])
    if count == 0:
        state[1] = FIRST_STEP / sqrt(length * (1 / size))
    if is_fresh:
        state[2] = every(1.0)
        return
    is_concave = curvature > 1e-25
    ascent.inverse_curvatures[place] = where(is_concave, 1.0 / maximum(curvature, 1e-25), 0.0)
    state[1] = minimum(where(is_concave, curvature / bend, where(gained, 2.0 * state[1], state[1])), 1e15)
    state[2] = where(gained, minimum(3.0 * state[2], 1.0), 0.4 * state[2])


@kernel
def propose(ascent: Ascent, slot: Slot, count: int) -> None:
    """Sets the slot's `x` to the next trial point."""
    size, direction, remembered = len(slot.x), ascent.direction, min(count, MEMORY)
    for m in range(size):
        direction[m] = ascent.gradient[m]
    for age in range(remembered):
        place = (count - 1 - age) % MEMORY
        share = ascent.shares[place] = (
            _inner(ascent.steps[place * size :], direction) * ascent.inverse_curvatures[place]
        )
        _add(direction, share * -1.0, ascent.changes[place * size :])
    for m in range(size):
        direction[m] *= ascent.state[1] * (slot.weight[0, m] * slot.weight[1, m])
    for age in range(remembered - 1, -1, -1):
        place = (count - 1 - age) % MEMORY
        back = _inner(ascent.changes[place * size :], direction) * ascent.inverse_curvatures[place]
        _add(direction, ascent.shares[place] - back, ascent.steps[place * size :])
    length = sqrt(_inner(direction, direction) * (1 / size) + 1e-30)
    trusted = ascent.state[2] * minimum(LONGEST_STEP / length, 1.0)
    for m in range(size):
        angle = ascent.steps[count % MEMORY * size + m] = direction[m] * trusted
        half = multiply_add(angle, 0.5j, every(1 + 0j))  # half / conj(half) turns by about `angle`, with no sine
        slot.x[m] = slot.before[m] * (half * half * (1.0 / dot(half, half)))


@kernel
def _inner(first: np.ndarray, second: np.ndarray) -> Lanes:
    """Over the length of the second. Two sums, so that neither waits for the other."""
    even, odd = every(0.0), every(0.0)
    for half in range(len(second) // 2):
        even = multiply_add(first[2 * half], second[2 * half], even)
        odd = multiply_add(first[2 * half + 1], second[2 * half + 1], odd)
    if len(second) % 2:
        even = multiply_add(first[len(second) - 1], second[len(second) - 1], even)
    return even + odd


@kernel
def _add(target: np.ndarray, factor: Lanes, source: np.ndarray) -> None:
    for m in range(len(target)):
        target[m] = multiply_add(factor, source[m], target[m])
