"""The ways to change one slot's reflections, for a start in each lane."""

import math

import numpy as np

from controller.kernels.cache import kernel
from controller.kernels.lanes import (
    LANES,
    Lanes,
    anywhere,
    conj,
    count_from,
    dot,
    every,
    log2,
    maximum,
    minimum,
    multiply_add,
    random,
    sqrt,
    where,
)
from controller.kernels.pairs import Pairs, permute
from controller.kernels.slot import BLOCK, Slot

GOLDEN_ANGLE = 2.4


@kernel
def unit(value: Lanes) -> Lanes:
    return value * (1.0 / sqrt(dot(value, value) + 1e-36))


@kernel
def _usual_slope(slot: Slot) -> Lanes:
    """The RMS over the elements of the gradient divided by the column's norm."""
    power = every(0.0)
    for m in range(len(slot.x)):
        power += dot(slot.slope[m], slot.slope[m]) * slot.weight[1, m]
    return sqrt(power * (1 / len(slot.x)))


@kernel
def turn_to_slope(slot: Slot, inertia: float, momentum: float) -> None:
    """Gives each element the phase of its gradient plus some of itself and of its last move.

    The direct path is treated as one more element; only phases relative to it matter.
    """
    x, usual = slot.x, _usual_slope(slot)
    for m in range(len(x)):
        course = multiply_add(x[m], inertia + momentum, slot.before[m] * -momentum)
        slot.before[m] = x[m]
        x[m] = unit(multiply_add(multiply_add(usual, slot.weight[0, m], 1e-15), course, conj(slot.slope[m])))


@kernel
def move_to_states(slot: Slot, table: np.ndarray, inertia: float) -> None:
    """Gives each element the state that gains most along its gradient, less `inertia` times half the move squared."""
    usual = _usual_slope(slot) * inertia
    for m in range(len(slot.x) - 1):
        hold = multiply_add(usual, slot.weight[0, m], 1e-15)
        aim = multiply_add(hold, slot.x[m], conj(slot.slope[m]))
        best, reach = every(0j), every(-1e30)
        for state in table:
            score = multiply_add(hold, np.float32(-0.5) * (state.real**2 + state.imag**2), dot(aim, state))
            best, reach = where(score > reach, state, best), maximum(score, reach)
        slot.x[m] = best


@kernel
def quantise(slot: Slot, table: np.ndarray) -> None:
    """Leaves continuous phases for states, after a common turn that differs from lane to lane.

    Half the turns are small, from zero in lane 0. The rest go round the circle, for a table with no symmetry.
    """
    direct, turn = len(slot.x) - 1, every(0j)
    for lane in range(LANES):
        angle = 0.11 * (lane if lane % 2 else -lane) if lane < LANES // 2 else GOLDEN_ANGLE * (lane - LANES // 2 + 1)
        turn = where(count_from(0) == lane, complex(math.cos(angle), math.sin(angle)), turn)
    turn *= conj(slot.x[direct])
    for m in range(direct):
        slot.slope[m] = conj(slot.x[m] * turn)
    slot.x[direct] = every(1 + 0j)
    move_to_states(slot, table, 0.0)


@kernel
def try_single_moves(slot: Slot, is_first: bool, pairs: Pairs, table: np.ndarray, heat: float, counter: int) -> None:
    """Offers each element in turn one other state, and takes it if the true objective falls by less than chance allows.

    The state offered is the best by the gradient; with `heat`, by a shaken gradient. `field` is kept up to date.
    """
    size, gains, field, noise = len(pairs.relay), slot.gains, slot.field, pairs.noise
    cap, base = pairs.spare, pairs.matched
    if not is_first:
        permute(pairs.relay, pairs.origin, cap)
        permute(pairs.overheard, pairs.origin, base)
    overhears = len(field) > size
    value = every(-1e30)
    for m in range(-1, len(slot.x) - 1):  # -1 changes nothing, and finds the present value
        column = max(m, 0)
        old = new = slot.x[column]
        if m >= 0:
            gradient, reach = conj(slot.slope[m]), every(-1e30)
            if heat > 0:
                gradient = multiply_add(random(counter + 2 * m), sqrt(dot(gradient, gradient)), gradient)
            for state in range(len(table)):
                step = table[state] - old
                score = where(dot(step, step) > 0.0, dot(gradient, step), -1e30)
                new, reach = where(score > reach, table[state], new), where(score > reach, score, reach)
        change, trial = new - old, every(0.0)
        for block in range(size // BLOCK):
            product = every(1.0)
            for p in range(block * BLOCK, block * BLOCK + BLOCK):
                own = multiply_add(gains[p, column], change, field[p])
                if not is_first:
                    power = minimum(cap[p], base[p] + dot(own, own))
                elif overhears:
                    heard = multiply_add(gains[size + p, column], change, field[size + p])
                    power = minimum(dot(own, own), base[p] + dot(heard, heard))
                else:
                    power = minimum(dot(own, own), base[p])
                product *= noise + power
            trial += log2(product)
        chance = random(counter + 2 * m + 1)
        taken = multiply_add(dot(chance, chance), count_from(1) * (heat / 8), trial) > value
        if anywhere(taken):
            value, slot.x[column] = where(taken, trial, value), where(taken, new, old)
            change = where(taken, change, 0j)
            for row in range(len(field)):
                field[row] = multiply_add(gains[row, column], change, field[row])
