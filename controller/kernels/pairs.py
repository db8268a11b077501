"""The subcarriers' powers, their matching and their value, for a start in each lane."""

from typing import NamedTuple

import numpy as np

from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import (
    Lanes,
    conj,
    dot,
    every,
    gather,
    log2,
    maximum,
    minimum,
    real_zeros,
    scatter,
    tag,
    tag_of,
    where,
)
from controller.kernels.slot import BLOCK, Slot, padded

TINY = 1e-12
MAX_ODDS = 100.0


class Pairs(NamedTuple):
    subcarriers: int
    noise: float
    fixed: bool
    """Whether the matching was given."""
    relay: np.ndarray
    overheard: np.ndarray
    forward: np.ndarray
    matched: np.ndarray
    """forward[partner]."""
    partner: np.ndarray
    """The q of each p."""
    origin: np.ndarray
    """The p of each q."""
    odds: np.ndarray
    """How much each pair's first hop counts against its second."""
    spare: np.ndarray


@allocating
def make_pairs(subcarriers: int, noise: float, matching: np.ndarray) -> Pairs:
    size = padded(subcarriers)
    block = real_zeros(8 * size)
    pairs = Pairs(
        subcarriers,
        noise,
        len(matching) > 0,
        block[:size],
        block[size : 2 * size],
        block[2 * size : 3 * size],
        block[3 * size : 4 * size],
        block[4 * size : 5 * size],
        block[5 * size : 6 * size],
        block[6 * size : 7 * size],
        block[7 * size :],
    )
    for p in range(size):
        q = matching[p] if p < len(matching) else p
        pairs.partner[p], pairs.origin[q], pairs.odds[p] = every(q), every(p), every(1.0)
    return pairs


@kernel
def permute(values: np.ndarray, indices: np.ndarray, result: np.ndarray) -> None:
    """result = values[indices] in every lane."""
    if len(values) <= 16:  # a few blends are quicker than a gather
        for place in range(len(values)):
            value = values[0]
            for index in range(1, len(values)):
                value = where(indices[place] == index, values[index], value)
            result[place] = value
    else:
        for place in range(len(values)):
            result[place] = gather(values, indices[place])


@kernel
def measure(pairs: Pairs, first: np.ndarray, second: np.ndarray, rematch: bool) -> Lanes:
    """Takes the two slots' fields. Returns each lane's sum_bits, up to a constant."""
    size = len(second)
    for p in range(size):
        pairs.relay[p], pairs.forward[p] = dot(first[p], first[p]), dot(second[p], second[p])
    for p in range(len(first) - size):
        pairs.overheard[p] = dot(first[size + p], first[size + p])
    rematch = rematch and not pairs.fixed
    if rematch:
        match_by_need(pairs)
    permute(pairs.forward, pairs.partner, pairs.matched)
    if rematch:
        if len(first) > size:
            _swap_partners(pairs)
        for p in range(pairs.subcarriers):
            scatter(pairs.origin, pairs.partner[p], every(p))
    value = every(0.0)
    for block in range(size // BLOCK):
        product = every(1.0)
        for p in range(block * BLOCK, block * BLOCK + BLOCK):
            product *= pairs.noise + minimum(pairs.relay[p], pairs.overheard[p] + pairs.matched[p])
        value += log2(product)
    return value


@kernel
def match_by_need(pairs: Pairs) -> None:
    """Gives the strongest second hop to the subcarrier that needs most. Exact in case 1."""
    count, needs, offers = pairs.subcarriers, pairs.spare, pairs.matched
    for p in range(count):
        needs[p] = tag(maximum(pairs.relay[p] - pairs.overheard[p], 1e-30), p)
        offers[p] = tag(maximum(pairs.forward[p], 1e-30), p)
    top = 1
    while 2 * top < count:
        top *= 2
    bit = top
    while bit:  # Batcher's merge exchange (Knuth, algorithm 5.2.2M): the same comparisons whatever the data
        limit, wanted, distance = top, 0, bit
        while distance:
            for low in range(count - distance):
                if low & bit == wanted:
                    high = low + distance
                    needs[low], needs[high] = minimum(needs[low], needs[high]), maximum(needs[low], needs[high])
                    offers[low], offers[high] = minimum(offers[low], offers[high]), maximum(offers[low], offers[high])
            distance, limit, wanted = limit - bit, limit // 2, bit
        bit //= 2
    for rank in range(count):
        scatter(pairs.partner, tag_of(needs[rank]), tag_of(offers[rank]))


@kernel
def _swap_partners(pairs: Pairs) -> None:
    """Case 2: lets each subcarrier trade partners with up to 64 others wherever that gains."""
    count, matched, partner = pairs.subcarriers, pairs.matched, pairs.partner
    for p in range(count):
        cap, base = pairs.noise + pairs.relay[p], pairs.noise + pairs.overheard[p]
        mine, index = matched[p], partner[p]
        for other in range(p + 1, count, 1 + count // 65):
            its_cap, its_base = pairs.noise + pairs.relay[other], pairs.noise + pairs.overheard[other]
            its, its_index = matched[other], partner[other]
            kept = minimum(cap, base + mine) * minimum(its_cap, its_base + its)
            gains = minimum(cap, base + its) * minimum(its_cap, its_base + mine) > kept
            mine, matched[other] = where(gains, its, mine), where(gains, mine, its)
            index, partner[other] = where(gains, its_index, index), where(gains, index, its_index)
        matched[p], partner[p] = mine, index


@kernel
def weigh(pairs: Pairs, first: Slot, second: Slot) -> None:
    """Moves each pair's odds toward its weaker hop, then sets both slots' `pull`.

    The objective is the sum of w log(noise + first hop) + (1 - w) log(noise + second hop), with w = odds / (1 + odds).
    """
    size = len(second.field)
    for p in range(size):
        one, two = pairs.relay[p] + TINY, pairs.overheard[p] + pairs.matched[p] + TINY
        lean = 1.5 * (two - one) / (two + one)
        ratio = (1.0 + lean * (1.0 + lean * 0.5)) / (1.0 - lean * (1.0 - lean * 0.5))  # about exp(2 lean), bounded
        odds = pairs.odds[p] = minimum(maximum(pairs.odds[p] * ratio, 1 / MAX_ODDS), MAX_ODDS)
        first.pull[p] = conj(first.field[p]) * (odds / ((1.0 + odds) * (pairs.noise + one)))
        pairs.spare[p] = 1.0 / ((1.0 + odds) * (pairs.noise + two))
    for p in range(len(first.field) - size):
        first.pull[size + p] = conj(first.field[size + p]) * pairs.spare[p]
    permute(pairs.spare, pairs.origin, pairs.matched)
    for q in range(size):
        second.pull[q] = conj(second.field[q]) * pairs.matched[q]
