"""The schedule of `fast`: 16 starts side by side, through continuous steps, discrete steps and single moves.

Where the subcarriers fade apart, the steps pause for sweeps of annealing.
"""

import math

import numpy as np

from controller.kernels.anneal import FEW_FADES, cooling, count_sweeps, fade_apart, sweep
from controller.kernels.arrays import empty, zeros
from controller.kernels.cache import entry, kernel
from controller.kernels.lanes import LANES, Lanes, call_address, conj, count_from, dot, every, log2, pick, random, where
from controller.kernels.pairs import Pairs, make_pairs, measure, weigh
from controller.kernels.slot import Slot, make_slot, propagate, propagate_back
from controller.kernels.steps import move_to_states, quantise, try_single_moves, turn_to_slope, unit

WORK_PER_CLOCK_READING = 500_000  # complex multiplications in lanes, about 1 ms; reading the clock takes the GIL
EXACT_STEPS = 3  # the last steps use the links themselves if their factors are rough
CULLS = 12  # times during the annealing that the worse lanes adopt the phases of the best


@kernel
def _plan(
    first: Slot, second: Slot, subcarriers: int, states: int, explore: bool, anneals: bool
) -> tuple[int, int, int, int]:
    """The steps at which continuous steps, discrete steps and passes of single moves end, and at which to anneal.

    The links' rank, more than their size, sets how rugged the objective is. Further steps and single moves
    matter most on a small surface, which is also where they are cheap. Some steps come before the annealing, so that
    an early deadline still finds a fair answer.
    """
    rank, excess = max(first.rank, second.rank), max(0, second.rank - 7)
    free = 2 * max(rank, 4) + 4 * excess + (8 if len(second.field) > 4 else 0) + min(128 // len(first.x), 24)
    if subcarriers <= 4 and len(first.x) > 100 and fade_apart(first, second, subcarriers, FEW_FADES):
        free += 16  # the few steps that suit four related subcarriers do not balance four independent ones
    free = min(free, 160) if explore else 0
    if not states:
        return free, free, free, free // 2
    free //= 3
    steps = free + 6 + (30 if anneals else min(rank * 2 // 5 + 20 * excess, 400))
    pass_cost = len(first.x) * (len(first.field) + len(second.field) + states)
    return free, steps, steps + min(max(1, 20_000 // pass_cost), 100), free + 6


@kernel
def _choose_scales(links: np.ndarray, case: int, top: float, scales: np.ndarray) -> float:
    """Fills in a factor for each link that suits float32, and returns the noise power on that scale.

    The weaker hop peaks near 1. The search sees SNRs from -20 to 90 dB and hops at most 60 dB apart; beyond those the
    best phases no longer change.
    """
    _, subcarriers, size = links.shape
    for link in range(3):
        scales[link] = 1e-200
        for p in range(subcarriers if link <= case else 0):
            row, energy = links[link, p], 0.0
            for m in range(size - 1):
                energy += row[m].real * row[m].real + row[m].imag * row[m].imag
            direct = row[size - 1].real ** 2 + row[size - 1].imag ** 2
            scales[link] = max(scales[link], energy * top * top * size + direct)
    peak = min(scales[0], scales[1] + scales[2])
    noise = min(max(1.0, 1e-9 * peak), 100 * peak)
    for link in range(3):
        scales[link] = math.sqrt(min(1 / (peak + noise), 1e6 / scales[link]))
    return noise / (peak + noise)


@kernel
def _begin(slot: Slot, start: np.ndarray, index: int, explore: bool, counter: int) -> None:
    """Starts from the phases of random mixtures of the subcarriers, and from `start` in one lane or in all."""
    for row in range(len(slot.pull)):
        slot.pull[row] = random(counter + row)
    propagate_back(slot, np.bool_(True))
    drawn = count_from(0 if explore else -LANES) > (0 if len(start) else -1)
    for m in range(len(slot.x)):
        given = start[index, m] if len(start) and m < start.shape[1] else 1 + 0j
        slot.x[m] = unit(where(drawn, conj(slot.slope[m]), given) + (1e-15 + 0j))


@kernel
def _best_lane(values: Lanes) -> int:
    best = 0
    for lane in range(LANES):
        if pick(values, lane) > pick(values, best):
            best = lane
    return best


@kernel
def _adopt(slot: Slot, pairs: Pairs, values: Lanes, parity: int) -> None:
    """Gives the winner's phases for this slot to every other lane of the worse half.

    A lane needs luck in both slots at once; this tries the winner's luck with that of others. The worst lane takes
    the phases that are best for this slot's own hop.
    """
    place, chosen, own = every(0.0), every(0.0), every(0.0)
    for lane in range(LANES):
        other, earlier = every(pick(values, lane)), where(count_from(0) > lane, 1.0, 0.0)
        place += where(other == values, earlier, where(other > values, 1.0, 0.0))
    for loser in range(LANES // 2 + parity, LANES, 2):
        chosen = where(place == loser, 1.0, chosen)
    for p in range(pairs.subcarriers):
        own += log2(pairs.noise + dot(slot.field[p], slot.field[p]))
    winner, champion = _best_lane(values), _best_lane(own)
    for x in (slot.x, slot.before):
        for m in range(len(x)):
            x[m] = where(place == LANES - 1, pick(x[m], champion), where(chosen > 0.0, pick(x[m], winner), x[m]))


@entry("c16[,,]", "i8", "c16[]", "c16[,]", "boolean", "i8[]", "i8", "i8", "f8", "out c16[,]")
def search(
    links: np.ndarray,
    case: int,
    table: np.ndarray,
    start: np.ndarray,
    explore: bool,
    matching: np.ndarray,
    seed: int,
    clock: int,
    deadline_s: float,
    best: np.ndarray,
) -> bool:
    """Fills `best` with the best reflections found, to float32 precision. Returns False if the deadline cut it short.

    An empty `table`, `start` or `matching` means none. Without `explore` it only looks for states near `start`.
    `clock` is the address of a C function that tells the time; a deadline of -inf has passed already.
    """
    _, subcarriers, size = links.shape
    discrete, top = len(table) > 0, 0.0 if len(table) else 1.0
    for state in table:
        top = max(top, math.sqrt(state.real**2 + state.imag**2))
    states, scales = empty(len(table), np.complex64), empty(3, np.float64)
    for index in range(len(table)):
        states[index] = table[index] * (1 / top)
    pairs = make_pairs(subcarriers, _choose_scales(links, case, top, scales), matching)
    # np.int64 and np.bool_ keep numba from compiling a callee once more for a constant
    first, second = make_slot(links, np.int64(0), case, scales, top), make_slot(links, np.int64(1), case, scales, top)
    slots, counter = (first, second), seed * 1_000_003
    for index in range(2):
        _begin(slots[index], start, index, explore, counter)
        counter += len(slots[index].pull)

    sweeps = count_sweeps(first, second, subcarriers, len(table)) if explore else 0
    free, steps, last, pause = _plan(first, second, subcarriers, len(table), explore, sweeps > 0)
    cull, move_bits = max(1, sweeps // CULLS), zeros(2, np.float64)
    period, exact = max(4, steps // 6), first.exact and second.exact
    record, work, expired = -np.inf, 0, deadline_s == -np.inf
    for tick in range(last + sweeps + 1):
        swept, annealing = min(max(tick - pause, 0), sweeps), pause <= tick < pause + sweeps
        step = tick - swept
        if work > WORK_PER_CLOCK_READING and deadline_s < np.inf:
            work, expired = 0, call_address(clock) >= deadline_s
        rough = not (exact or expired or annealing or step >= steps - EXACT_STEPS)
        for slot in slots:
            if discrete and (step == free or (expired and step < free)):
                quantise(slot, states)
            if step <= steps and not (annealing and swept % cull):  # a sweep keeps the field, but a cull does not
                work += 2 * propagate(slot, rough) + (4 + len(table)) * size + 40 * len(slot.field)
        values = measure(pairs, first.field, second.field, step % 4 == 0 or step >= steps or expired or annealing)
        winner = _best_lane(values)
        counts = expired or annealing or (not rough and step >= (free if discrete else steps // 2))
        if counts and pick(values, winner) > record:
            record = pick(values, winner)
            for index in range(2):
                x = slots[index].x
                turn = conj(x[size - 1]) * top
                for m in range(size - 1):
                    best[index, m] = pick(x[m] * turn, winner)
        if expired or step == last:
            break

        weigh(pairs, first, second)
        for index in range(2):
            slot = slots[index]
            if annealing:
                heat = move_bits[index] * cooling(len(table), swept / sweeps)
                measure(pairs, first.field, second.field, np.bool_(False))
                counter += 2 * size
                own, move_bits[index] = sweep(slot, index == 0, pairs, states, heat, counter)
                work += size * (3 * len(slot.field) + 2 * len(table) + 20) + 40 * len(slot.field)
                if swept % cull == cull - 1:
                    _adopt(slot, pairs, own, (index + swept // cull) % 2)
                continue
            propagate_back(slot, rough)
            if step < free:
                turn_to_slope(slot, 0.25 + 0.25 * step / free, 0.25 if step else 0.0)
            elif step < steps:
                move_to_states(slot, states, (0.14 + 0.42 * (step - free) / (steps - free)) * second.rank / size)
            else:
                heat = (last - step - 1) % 10 / 6 * subcarriers / size  # cools to zero over every ten passes
                measure(pairs, first.field, second.field, np.bool_(False))
                counter += 2 * size
                try_single_moves(slot, index == 0, pairs, states, heat, counter)
                work += size * (4 * len(slot.field) + 2 * len(table))
            if step % period == period - 1 and step < (0.9 if discrete else 0.7) * steps:
                _adopt(slot, pairs, values, (index + step // period) % 2)
    return not expired
