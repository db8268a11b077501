"""The search: 16 starts side by side leap, climb, and then anneal among the states, as far as `effort` says."""

import math
from typing import Any

import numpy as np

from controller.kernels.anneal import _nearby
from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import (
    LANES,
    Lanes,
    anywhere,
    call_address,
    conj,
    count_from,
    dot,
    every,
    log2,
    maximum,
    multiply_add,
    pick,
    random,
    real_zeros,
    total,
    where,
)
from controller.kernels.objectives.ascent import make_ascent, propose, take_trial
from controller.kernels.objectives.judge import refit, worth
from controller.kernels.objectives.surface import Surface, find_slope, listen
from controller.kernels.steps import move_to_states, quantise, turn_to_slope, unit

WORK_PER_CLOCK_READING = 500_000  # complex multiplications in lanes, under 1 ms; reading the clock takes the GIL
LEAPS, STAGES, STEPS, TOLERANCE, PATIENCE, STATE_STEPS, SWEEPS, HOT, COLD = range(9)  # the places in `effort`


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
    slot, size = surface.slot, len(surface.slot.x)
    leaps, stages, sweeps = int(effort[LEAPS]), int(effort[STAGES]), int(effort[SWEEPS])
    timer = np.empty(3)  # work since the clock was read, the deadline, and whether it has passed
    timer[0], timer[1], timer[2] = 0.0, deadline_s, deadline_s == -np.inf
    states = np.empty(len(table), np.complex64)
    for index in range(len(table)):
        states[index] = table[index] * (1 / top)
    counter = seed * 1_000_003
    for m in range(size):
        slot.x[m] = slot.before[m] = unit(random(counter + m) + (1e-15 + 0j))

    for leap in range(leaps):
        if _is_late(timer, clock, slot.gains.size):
            break
        _measure(surface, judge, 0.0, np.bool_(True))
        turn_to_slope(slot, 0.25 if leap else 0.0, 0.25 if leap else 0.0)
    _put_start(slot.x, start, top)
    ascent, count, best = make_ascent(size), 0, real_zeros(1)
    for stage in range(stages):
        is_last = stage == stages - 1 and not len(table)
        progress = 1.0 if is_last else stage / (stages - (not len(table)))
        count = _climb(surface, judge, ascent, count, progress, not is_last, effort, timer, clock)
    best[0] = ascent.state[0]

    if len(table):
        quantise(slot, states)
        for _ in range(int(effort[STATE_STEPS])):
            if _is_late(timer, clock, slot.gains.size):
                break
            _measure(surface, judge, 0.5, np.bool_(True))
            move_to_states(slot, states, 0.3 * slot.rank / size)
        _put_start(slot.x, start, top)
        best[0], offered = every(-1e30), 0.0
        for sweep in range(sweeps + 1):
            progress = sweep / max(sweeps - 1, 1)
            if sweep % 16 == 0:  # a sweep keeps the field up to date, but its rounding errors add up
                listen(surface, np.bool_(False))
            for row in range(len(slot.field)):
                surface.snr[row] = dot(slot.field[row], slot.field[row])
            refit(judge, surface.snr, 1.0)
            value = worth(judge, surface.snr, surface.snr[:0])
            _keep_records(slot.x, slot.before, value, best, every(1.0))
            if sweep == sweeps or _is_late(timer, clock, 3 * slot.gains.size):
                break
            heat = (
                offered * effort[HOT] * math.exp(progress * math.log(effort[COLD] / effort[HOT])) * (sweep < sweeps - 1)
            )
            counter += 2 * size
            offered = _sweep(surface, judge, states, value, best, heat, counter)

    for lane in range(LANES):
        values[lane] = pick(best[0], lane)
    for m in range(size - 1):
        reflection = slot.before[m] * conj(slot.before[size - 1]) * top
        for lane in range(LANES):
            found[lane, m] = pick(reflection, lane)
    return not timer[2]


@kernel
def _is_late(timer: np.ndarray, clock: int, work: int) -> bool:
    timer[0] += work
    if timer[0] > WORK_PER_CLOCK_READING and timer[1] < np.inf and not timer[2]:
        timer[0], timer[2] = 0.0, call_address(clock) >= timer[1]
    return timer[2] > 0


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
def _climb(
    surface: Surface,
    judge: Any,
    ascent: Any,
    count: int,
    progress: float,
    rough: bool,
    effort: np.ndarray,
    timer: np.ndarray,
    clock: int,
) -> int:
    """One stage of ascent, until the leading lane stops gaining. Returns the count of steps in all stages."""
    slot, leading, idle = surface.slot, -1e30, 0
    for step in range(int(effort[STEPS]) + 1):
        if step:
            propose(ascent, slot, count)
            count += 1
        value = _measure(surface, judge, -1.0 if step else progress, rough)
        take_trial(ascent, slot, value, count, step == 0)
        before = leading
        for lane in range(LANES):
            leading = max(leading, pick(ascent.state[0], lane))
        idle = idle + 1 if leading - before <= effort[TOLERANCE] * min(abs(leading), judge.full_scale) else 0
        if idle == effort[PATIENCE] or _is_late(timer, clock, slot.gains.size):
            break
    for m in range(len(slot.x)):
        slot.x[m] = slot.before[m]
    return count


@kernel
def _keep_records(x: np.ndarray, kept: np.ndarray, value: Lanes, best: np.ndarray, wanted: Lanes) -> None:
    """Copies `x` to `kept` in those lanes where `wanted` is positive and `value` is the best so far."""
    is_record = where(wanted > 0.0, value, -1e30) > best[0]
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
        new = _nearby(old, states, random(counter + 2 * m))
        change = new - old
        for row in range(len(field)):
            moved = multiply_add(gains[row, m], change, field[row])
            snr[row] = dot(moved, moved)
        trial = worth(judge, snr, snr[:0])
        offered += maximum(trial - value, value - trial)
        chance = multiply_add(dot(random(counter + 2 * m + 1), 1 + 0j), 0.5, 0.5000001)  # uniform, and never 0
        taken = trial - value > log2(chance) * heat
        if anywhere(taken):
            _keep_records(slot.x, slot.before, value, best, where(taken, value - trial, 0.0))  # on leaving a summit
            value, slot.x[m] = where(taken, trial, value), where(taken, new, old)
            change = where(taken, change, 0j)
            for row in range(len(field)):
                field[row] = multiply_add(gains[row, m], change, field[row])
    return total(offered) / (LANES * (len(slot.x) - 1))
