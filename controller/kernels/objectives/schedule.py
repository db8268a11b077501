"""The search: 16 starts side by side leap, climb, and then anneal among the states, as far as `effort` says."""

from typing import Any

import numpy as np

from controller.kernels.arrays import empty
from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import LANES, Lanes, conj, count_from, pick, random, real_zeros, where
from controller.kernels.objectives.annealing import anneal
from controller.kernels.objectives.ascent import Ascent, make_ascent, propose, take_trial
from controller.kernels.objectives.budget import (
    CLOCK,
    DEADLINE,
    EXPIRED,
    LEAPS,
    PATIENCE,
    STAGES,
    STATE_STEPS,
    STEPS,
    TOLERANCE,
    WORK,
    is_late,
)
from controller.kernels.objectives.judge import refit, worth
from controller.kernels.objectives.surface import Surface, find_slope, listen
from controller.kernels.steps import move_to_states, quantise, turn_to_slope, unit

INERTIA = 0.25  # of a leap, and its momentum too
LEAP_TOLERANCES = 2  # leaps close in so quickly that one which gains this many leaves about one to gain


@allocating
def search(
    surface: Surface,
    judge: Any,
    table: np.ndarray,
    top: float,
    start: np.ndarray,
    effort: np.ndarray,
    seed: int,
    clock: int,
    deadline_s: float,
    found: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Fills `found` (LANES, elements) and `values` with each lane's best. False if the deadline cut it short.

    `effort` holds the fields of `beamforming.effort.Effort`. An empty `table` or `start` means none.
    """
    slot = surface.slot
    size, stages, counter = len(slot.x), int(effort[STAGES]), seed * 1_000_003
    timer, best = empty(4, np.float64), real_zeros(1)
    timer[WORK], timer[CLOCK], timer[DEADLINE], timer[EXPIRED] = 0.0, clock, deadline_s, deadline_s == -np.inf
    for m in range(size):
        slot.x[m] = slot.before[m] = unit(random(counter + m) + (1e-15 + 0j))

    if not _leap(surface, judge, effort, timer, best):
        _put_start(slot.x, start, top)
        ascent, count = make_ascent(size), np.int64(0)
        for stage in range(stages):  # with states to come, the objective stays a little rounded
            is_last = stage == stages - 1 and not len(table)
            progress = 1.0 if is_last else stage / (stages - (not len(table)))
            count = _climb(surface, judge, ascent, count, progress, not is_last, effort, timer)
        best[0] = ascent.state[0]

    if len(table):
        states = empty(len(table), np.complex64)
        for index in range(len(table)):
            states[index] = table[index] * (1 / top)
        quantise(slot, states)
        for _ in range(int(effort[STATE_STEPS])):
            if is_late(timer, slot.gains.size):
                break
            _measure(surface, judge, 0.5, np.bool_(True))
            move_to_states(slot, states, 0.3 * slot.rank / size)
        _put_start(slot.x, start, top)
        anneal(surface, judge, states, effort, timer, counter + size, best)

    for lane in range(LANES):
        values[lane] = pick(best[0], lane)
    for m in range(size - 1):
        reflection = slot.before[m] * conj(slot.before[size - 1]) * top
        for lane in range(LANES):
            found[lane, m] = pick(reflection, lane)
    return not timer[EXPIRED]


@kernel
def _put_start(x: np.ndarray, start: np.ndarray, top: float) -> None:
    """The first lane goes on from the caller's start."""
    for m in range(len(x) if len(start) else 0):
        x[m] = where(count_from(0) > 0.0, x[m], start[m] * (1 / top) if m < len(start) else 1 + 0j)


@kernel
def _measure(surface: Surface, judge: Any, progress: float, rough: bool) -> Lanes:
    """The worth of the reflections, with its slope left in the slot. A negative `progress` keeps the judge as it is."""
    listen(surface, rough)
    if progress >= 0:
        refit(judge, surface.snr, progress)
    value = worth(judge, surface.snr, surface.snr_slope)
    find_slope(surface, rough)
    return value


@kernel
def _leading(values: Lanes) -> float:
    leading = -1e30
    for lane in range(LANES):
        leading = max(leading, pick(values, lane))
    return leading


@kernel
def _leap(surface: Surface, judge: Any, effort: np.ndarray, timer: np.ndarray, best: np.ndarray) -> bool:
    """True if an objective with a single stage needs no climbing. The answers are then in `before` and `best[0]`."""
    slot, before = surface.slot, -1e30
    for leap in range(int(effort[LEAPS])):
        if is_late(timer, slot.gains.size):
            break
        best[0] = _measure(surface, judge, 0.0, np.bool_(True))
        turn_to_slope(slot, INERTIA if leap else 0.0, INERTIA if leap else 0.0)
        leading = _leading(best[0])
        is_idle = abs(leading - before) <= LEAP_TOLERANCES * effort[TOLERANCE] * min(abs(leading), judge.full_scale)
        if is_idle and effort[STAGES] == 1 and slot.exact and len(slot.taps):
            for m in range(len(slot.x)):  # the last leap has not been measured, but it is nearer still
                slot.before[m] = slot.x[m]
            return True
        before = leading
    return False


@kernel
def _climb(
    surface: Surface,
    judge: Any,
    ascent: Ascent,
    count: int,
    progress: float,
    rough: bool,
    effort: np.ndarray,
    timer: np.ndarray,
) -> int:
    """One stage of ascent, until the leading lane stops gaining. Returns the count of steps in all stages."""
    slot, before, idle = surface.slot, -1e30, 0
    for step in range(int(effort[STEPS]) + 1):
        if step:
            propose(ascent, slot, count)
            count += 1
        value = _measure(surface, judge, -1.0 if step else progress, rough)
        take_trial(ascent, slot, value, count, step == 0)
        leading = _leading(ascent.state[0])
        idle = idle + 1 if leading - before <= effort[TOLERANCE] * min(abs(leading), judge.full_scale) else 0
        if idle == effort[PATIENCE] or is_late(timer, slot.gains.size):
            break
        before = leading
    for m in range(len(slot.x)):
        slot.x[m] = slot.before[m]
    return count
