"""P5 for one matching, as a saddle point. At any prices a and b, no pair of matrices X has more nats than

    the sum over the pairs of -log(a + b)  +  the sum over the slots of (ceiling - bill).

Each step moves V up the slope of its bill, and the prices towards the weaker hops, until that bound meets the value.
"""

import numpy as np

from controller.kernels.cache import entry
from controller.kernels.lanes import LANES, call_address, pick, store
from controller.kernels.sdr.certificate import ceiling
from controller.kernels.sdr.lifted import ascend, differentiate, make_lifted, measure, stir
from controller.kernels.sdr.pairs import TINY, make_pairs, scale_pairs, weigh

LINEAR_SNR = 1e-4  # below this the rate is the SNR, to half this share, so weaker links are scaled up to it
LEAST_WEIGHT = 1e-4  # a hop with SNR to spare keeps this, and adds as many nats to the gap
WORK_PER_CLOCK_READING = 100_000  # complex multiplications in lanes, about 0.3 ms; reading the clock takes the GIL
# The schedule that took the fewest steps over rooms, ray-traced halls and random links of every rank.
STRIDE, MOMENTUM = 0.57, 0.28
FIRST_PRICE_STEP, LEAST_PRICE_STEP, MOST_PRICE_STEP = 12.0, 0.8, 23.0
STEADY, BOLDER, SHYER = 0.35, 0.08, 0.2  # the step grows while the leans correlate by more than STEADY, else shrinks
PRICE_STEP_HALVES_BY, STRIDE_HALVES_BY = 250, 1600  # steps; this ends the cycles that a steady step can fall into
FIRST_STIR, RANK_STIR = 0.08, 0.4
CHECK_BELOW, CHECK_EVERY = 0.85, 6  # the certificate waits until the gap at this rank is that share of the allowed one
FIRST_RAISE = 48  # the step; each later one waits half as long again


@entry(
    "c8[,]", "c8[,]", "c8[,]", "c8[,]", "f8[,]", "i8[]", "f8", "i8", "i8", "f8", "out c8[,,]", "out i8[]", "out f8[]"
)
def relax(
    first_basis: np.ndarray,
    first_mix: np.ndarray,
    second_basis: np.ndarray,
    second_mix: np.ndarray,
    peaks: np.ndarray,
    matching: np.ndarray,
    tolerance: float,
    max_steps: int,
    clock: int,
    deadline_s: float,
    v: np.ndarray,
    ranks: np.ndarray,
    odds: np.ndarray,
) -> tuple[float, float, bool]:
    """Returns the value and the bound in nats, and whether they met.

    They meet within `tolerance` nats a subcarrier; under 1 nat a subcarrier, within that share of the value. The
    first five arrays come from `factor`. `v` is each slot's V transposed, of which `ranks` rows are in use. These and
    the pairs' `odds` are where the search starts, and are left where it ends. `clock` is the address of a C function
    that tells the time.
    """
    count = len(matching)
    scaled, order = np.empty((4, count)), np.empty((2, count), np.int64)
    for p in range(count):
        order[0, p], order[1, p] = p, matching[p]
    boost = scale_pairs(peaks, matching, LINEAR_SNR, scaled)
    pairs = make_pairs(scaled, odds)
    slots = make_lifted(first_basis, first_mix, order[0], v[0]), make_lifted(second_basis, second_mix, order[1], v[1])
    for index in range(2):
        stir(slots[index], ranks[index], FIRST_STIR, index * v.size)
    bills, excess = np.empty(2), np.empty(2)
    bound, value, met, price_step = np.inf, float(count), False, FIRST_PRICE_STEP
    work, next_check, next_raise = 0, 0, FIRST_RAISE
    for step in range(max_steps + 1):
        for index in range(2):
            measure(slots[index], ranks[index])
        least_odds = LEAST_WEIGHT * min(1.0, max(value / count, LINEAR_SNR / count))
        value, pairs_gap, steadiness = weigh(pairs, slots[0], slots[1], least_odds, price_step)
        if step:
            price_step *= 1 + (steadiness - STEADY) * (BOLDER if steadiness > STEADY else SHYER)
            price_step = min(max(price_step, LEAST_PRICE_STEP), MOST_PRICE_STEP / (1 + step / PRICE_STEP_HALVES_BY))
        allowed, gap_at_rank = tolerance * min(count, value) + TINY, pairs_gap
        for index in range(2):
            bills[index], shares = differentiate(slots[index], ranks[index])
            gap_at_rank += bills[index] * (shares - 1)
            work += 2 * ranks[index] * (slots[index].basis.size + slots[index].mix.size) + 100
        last = step == max_steps
        if work > WORK_PER_CLOCK_READING and deadline_s < np.inf:
            work, last = 0, last or call_address(clock) >= deadline_s
        if last or step == next_raise or (step >= next_check and gap_at_rank < CHECK_BELOW * allowed):
            for index in range(2):
                excess[index] = bills[index] * (ceiling(slots[index]) - 1)
                work += len(slots[index].basis) * (slots[index].basis.size + slots[index].mix.size)
            bound = min(bound, value + pairs_gap + excess[0] + excess[1])
            next_check = step + CHECK_EVERY + len(first_basis) // 4  # about the steps that a certificate costs
        met = bound - value <= allowed
        if last or met:
            break
        for index in range(2):
            ascend(slots[index], ranks[index], STRIDE / (1 + step / STRIDE_HALVES_BY), MOMENTUM)
            # Steps at this rank would close only part of the gap: the rest lies in a direction that V lacks.
            if step == next_raise and excess[index] > max(allowed / 2, 2 * gap_at_rank):
                ranks[index] = min(ranks[index] + 1 + ranks[index] // 3, v.shape[1])
                stir(slots[index], ranks[index], RANK_STIR, (step + index) * v.size)
        if step == next_raise:
            next_raise += next_raise // 2
    for index in range(2):
        for row in range(ranks[index]):
            for block in range(slots[index].v.shape[1]):
                store(v[index, row], block * LANES, slots[index].v[row, block])
    for p in range(count):
        odds[p] = pick(pairs.odds[p // LANES], p % LANES)
    return value / boost, max(bound, value) * (1 + LINEAR_SNR if boost > 1 else 1) / boost, met
