"""States, by simulated annealing on the objective itself, with a start in each lane."""

import math
from typing import Any

import numpy as np

from controller.kernels.anneal import nearby_state
from controller.kernels.cache import kernel
from controller.kernels.lanes import (
    LANES,
    Lanes,
    anywhere,
    dot,
    every,
    log2,
    maximum,
    multiply_add,
    random,
    total,
    where,
)
from controller.kernels.objectives.budget import COLD, HOT, SWEEPS, is_late
from controller.kernels.objectives.judge import refit, worth
from controller.kernels.objectives.surface import Surface, listen

SWEEPS_PER_FIELD = 16  # a sweep keeps the field up to date, but its rounding errors add up


@kernel
def anneal(
    surface: Surface,
    judge: Any,
    states: np.ndarray,
    effort: np.ndarray,
    timer: np.ndarray,
    counter: int,
    best: np.ndarray,
) -> None:
    """Leaves each lane's best reflections in the slot's `before`, and their worth in `best[0]`.

    The first sweep has no heat, since the size of the changes is not known yet. Nor has the last.
    """
    slot, sweeps, offered = surface.slot, int(effort[SWEEPS]), 0.0
    best[0] = every(-1e30)
    for sweep in range(sweeps + 1):
        if sweep % SWEEPS_PER_FIELD == 0:
            listen(surface, np.bool_(False))
        for row in range(len(slot.field)):
            surface.snr[row] = dot(slot.field[row], slot.field[row])
        refit(judge, surface.snr, np.float64(1.0))
        value = worth(judge, surface.snr, surface.snr[:0])
        _keep_records(slot.x, slot.before, value, best)
        if sweep == sweeps or is_late(timer, 3 * slot.gains.size):
            break
        cooling = effort[HOT] * math.exp(sweep / sweeps * math.log(effort[COLD] / effort[HOT]))
        heat = offered * cooling if sweep < sweeps - 1 else 0.0
        offered = _sweep(surface, judge, states, value, best, heat, counter + 2 * sweep * len(slot.x))


@kernel
def _keep_records(x: np.ndarray, kept: np.ndarray, value: Lanes, best: np.ndarray) -> None:
    """Copies `x` to `kept` in those lanes where `value` is the best so far."""
    is_record = value > best[0]
    if anywhere(is_record):
        best[0] = where(is_record, value, best[0])
        for m in range(len(x)):
            kept[m] = where(is_record, x[m], kept[m])


@kernel
def _sweep(
    surface: Surface, judge: Any, states: np.ndarray, value: Lanes, best: np.ndarray, heat: float, counter: int
) -> float:
    """Offers each element a nearby state under the Metropolis rule. Returns the mean size of the changes offered."""
    slot, snr = surface.slot, surface.snr
    gains, field, offered = slot.gains, slot.field, every(0.0)
    for m in range(len(slot.x) - 1):
        old = slot.x[m]
        new = nearby_state(old, states, random(counter + 2 * m))
        change = new - old
        for row in range(len(field)):
            moved = multiply_add(gains[row, m], change, field[row])
            snr[row] = dot(moved, moved)
        trial = worth(judge, snr, snr[:0])
        offered += maximum(trial - value, value - trial)
        chance = multiply_add(dot(random(counter + 2 * m + 1), 1 + 0j), 0.5, 0.5000001)  # uniform, and never 0
        taken = trial - value > log2(chance) * heat
        if anywhere(taken):
            falls = where(taken, value - trial, 0.0) > 0.0
            _keep_records(slot.x, slot.before, where(falls, value, -1e30), best)  # only on leaving a summit
            value, slot.x[m] = where(taken, trial, value), where(taken, new, old)
            change = where(taken, change, 0j)
            for row in range(len(field)):
                field[row] = multiply_add(gains[row, m], change, field[row])
    return total(offered) / (LANES * (len(slot.x) - 1))
