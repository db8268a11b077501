"""Simulated annealing, for channels whose subcarriers fade apart. Ascent stops there in one of many local optima.

The sum rate is a poor thing to anneal. Under a fixed matching any move unbalances the pairs and is refused, although
matching again would restore the balance. So each slot is annealed on its hops' sum of log(1 + SNR), which needs no
balance, and the search keeps whichever of the visited states has the best true rate.
"""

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
    load,
    log2,
    maximum,
    minimum,
    multiply_add,
    random,
    total,
    where,
)
from controller.kernels.pairs import Pairs, permute
from controller.kernels.slot import BLOCK, Slot
from controller.kernels.steps import unit

PROBES = 4  # subcarriers that `_effective_rank` compares with all the others
# The effective ranks from which ascent alone loses about 0.1 dB.
MANY_FADES = 6.0  # among states
FEW_FADES = 3.0  # on a few subcarriers or elements. Of two or three subcarriers, nearly all must be independent
FADES_PER_ELEMENT, MOST_FADES = 0.4, 32.0  # continuous phases can steer round deep fades for longer
# Temperatures, over the mean change that a move offers.
COARSE_HOT, FINE_HOT, MOST_COARSE_STATES = 0.25, 0.8, 8  # a fine table takes small steps, and freezes sooner
STATES_COLD, CONTINUOUS_COLD = 0.035, 0.2  # continuous phases are finished by ascent
OVERHEARD_PART = 0.07  # of the second hop's power; with less, the first slot serves the relay more and more alone
RELAY_SLACK = 1.4  # the relay's SNR caps the second hop's only at this multiple, which leaves room to match again


@kernel
def count_sweeps(first: Slot, second: Slot, subcarriers: int, states: int) -> int:
    """How long to anneal: not at all where ascent is enough."""
    size, rank = len(first.x), max(first.rank, second.rank)
    if states:
        least = min(max(subcarriers / 2, min(FEW_FADES, 0.7 * subcarriers + 0.35)), MANY_FADES)
    else:
        least = min(max(FEW_FADES, FADES_PER_ELEMENT * size), MOST_FADES)
    if not fade_apart(first, second, subcarriers, least):
        return 0
    return min(30 + 10 * rank, 32 * size, 400 if states else 200)


@kernel
def fade_apart(first: Slot, second: Slot, subcarriers: int, least: float) -> bool:
    """Whether either hop's effective rank is over `least`."""
    for slot in (first, second):  # noqa: SIM110 (numba has no generator expressions)
        if slot.rank > least and _effective_rank(slot, subcarriers, least) > least:
            return True
    return False


@kernel
def _effective_rank(slot: Slot, subcarriers: int, least: float) -> float:
    """1 over the mean squared correlation of two subcarriers, across the elements; 0 once that must be under `least`.

    It is 1 on a flat channel, and near N M / (N + M) where every gain is independent. Dead subcarriers do not count.
    """
    gains, direct, probes = slot.gains, len(slot.x) - 1, min(PROBES, subcarriers)
    compared, correlation = 0, 1e-9
    for probe in range(probes):
        one = gains[probe * subcarriers // probes]
        for p in range(subcarriers):
            other, product, own, its = gains[p], every(0j), every(0.0), every(0.0)
            for m in range(0, direct, LANES):
                is_element = every(direct) > count_from(m)
                a, b = where(is_element, load(one, m), 0j), where(is_element, load(other, m), 0j)
                product, own, its = multiply_add(a, conj(b), product), own + dot(a, a), its + dot(b, b)
            overlap, energies = total(product) + 0j, np.float64(total(own)) * total(its)
            if energies > 0:
                compared += 1
                correlation += (overlap.real * overlap.real + overlap.imag * overlap.imag) / energies
            if correlation * least > probes * subcarriers:
                return 0.0
    return compared / correlation


@kernel
def cooling(states: int, progress: float) -> float:
    """The temperature over the mean change that a move offers, as `progress` goes from 0 to 1."""
    hot = COARSE_HOT if 0 < states <= MOST_COARSE_STATES else FINE_HOT
    cold = STATES_COLD if states else CONTINUOUS_COLD
    return hot * math.exp(progress * math.log(cold / hot))


@kernel
def sweep(
    slot: Slot, is_first: bool, pairs: Pairs, table: np.ndarray, heat: float, counter: int
) -> tuple[Lanes, float]:
    """Offers each element in turn a nearby state, or with no table a nearby phase, under the Metropolis rule.

    Returns the slot's value, and the mean size of the changes that were offered. These and `heat` are in bits.
    `field` is kept up to date. In case 2 the first slot also serves the second hop, as far as that is the weaker.
    """
    size, gains, field, noise = len(pairs.relay), slot.gains, slot.field, pairs.noise
    floor, overhears = pairs.spare, len(field) > size  # floor: the noise, and the other slot's part of the second hop
    permute(pairs.overheard, pairs.origin, floor)
    for p in range(size):
        floor[p] = noise + (pairs.matched[p] if is_first else floor[p])
    share, part = every(0.0), every(0.0)
    for p in range(pairs.subcarriers if overhears else 0):
        share += (1 / pairs.subcarriers) / (1.0 + pairs.odds[p])
        part += (1 / pairs.subcarriers) * pairs.overheard[p] / (pairs.overheard[p] + floor[p])
    share *= minimum(part * (1 / OVERHEARD_PART), 1.0)

    value, offered = every(0.0), every(0.0)
    for m in range(-1, len(slot.x) - 1):  # -1 changes nothing, and finds the present value
        column = max(m, 0)
        old = slot.x[column]
        new = nearby_state(old, table, random(counter + 2 * m)) if m >= 0 else old
        change, trial = new - old, every(0.0)
        for block in range(size // BLOCK):
            product, second_hop = every(1.0), every(1.0)
            for p in range(block * BLOCK, block * BLOCK + BLOCK):
                own = multiply_add(gains[p, column], change, field[p])
                power = dot(own, own)
                product *= power + (every(noise) if is_first else floor[p])
                if overhears:
                    heard = multiply_add(gains[size + p, column], change, field[size + p])
                    second_hop *= minimum(floor[p] + dot(heard, heard), multiply_add(power, RELAY_SLACK, noise))
            bits = log2(product)
            trial += multiply_add(share, log2(second_hop) - bits, bits) if overhears else bits
        if m < 0:
            value = trial
            continue
        offered += maximum(trial - value, value - trial)
        chance = multiply_add(dot(random(counter + 2 * m + 1), 1 + 0j), 0.5, 0.5000001)  # uniform, and never 0
        taken = trial - value > log2(chance) * heat
        if anywhere(taken):
            value, slot.x[m] = where(taken, trial, value), where(taken, new, old)
            change = where(taken, change, 0j)
            for row in range(len(field)):
                field[row] = multiply_add(gains[row, m], change, field[row])
        slot.before[m] = slot.x[m]
    return value, total(offered) / (LANES * (len(slot.x) - 1))


@kernel
def nearby_state(old: Lanes, table: np.ndarray, shake: Lanes) -> Lanes:
    """What the surface can take that is nearest to old + shake, other than `old`."""
    aim = old + shake
    if not len(table):
        return unit(aim + (1e-15 + 0j))
    new, least = old, every(1e30)
    for state in table:
        distance = where(dot(old - state, old - state) > 0.0, dot(aim - state, aim - state), 1e30)
        new, least = where(least > distance, state, new), where(least > distance, distance, least)
    return new
