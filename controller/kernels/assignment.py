"""The exact matching, in float64."""

import math

import numpy as np

from controller.kernels.arrays import empty, view
from controller.kernels.cache import allocating, entry
from controller.kernels.lanes import call_address
from controller.kernels.sorting import argsort

WORK_PER_CLOCK_READING = 1_000_000  # costs looked at, about 1 ms
INDEX_BITS = 20


@allocating
def _assign(cost: np.ndarray, owner: np.ndarray, clock: int, deadline_s: float) -> bool:
    """Fills in each column's row in the cheapest assignment, by shortest augmenting paths. False if time ran out.

    scipy has the same method, but a kernel cannot call it. This one starts from prices that suit the diagonal, and
    its inner loops have no branches, so that they vectorise.
    """
    count = len(cost)
    price, distance, seen, keys = (
        empty(count, np.float64),
        empty(count, np.float64),
        empty(count, np.float64),
        empty(count, np.float64),
    )
    key_bits, previous, work = view(keys, np.int64), empty(count, np.int64), 0
    for each in range(count):
        owner[each] = -1
        price[each] = price[each - 1] + cost[each - 1, each] - cost[each - 1, each - 1] if each else 0.0
    for new_row in range(count - 1, -1, -1):
        if work > WORK_PER_CLOCK_READING and deadline_s < np.inf:
            if call_address(clock) >= deadline_s:
                return False
            work = 0
        row, column, offset = new_row, -1, -np.inf
        for each in range(count):
            distance[each], seen[each], offset = np.inf, 0.0, max(offset, price[each] - cost[row, each])
        while row >= 0:
            costs, nearest, work = cost[row], 2**63 - 1, work + count
            for each in range(count):
                through = max(offset + costs[each] - price[each], 0.0) + seen[each]
                previous[each] = column if through < distance[each] else previous[each]
                distance[each] = through if through < distance[each] else distance[each]
                keys[each] = distance[each] + seen[each]
            for each in range(count):  # positive floats order as their bits do; within 1e-9 a free column wins
                taken = 1 << INDEX_BITS if owner[each] >= 0 else 0
                nearest = min(nearest, (key_bits[each] & (-2 << INDEX_BITS)) | taken | each)
            column = nearest % (1 << INDEX_BITS)
            seen[column], row = np.inf, owner[column]
            if row >= 0:
                offset = distance[column] - cost[row, column] + price[column]
        for each in range(count):
            price[each] += distance[each] - distance[column] if seen[each] else 0.0
        while previous[column] >= 0:
            owner[column] = owner[previous[column]]
            column = previous[column]
        owner[column] = new_row
    return True


@entry("f8[,]", "f8", "i8", "f8", "out i8[]")
def match_with_bonus(snr: np.ndarray, bonus: float, clock: int, deadline_s: float, matching: np.ndarray) -> bool:
    """Fills `matching` with the one of most nats for (3, N) SNRs, counting `bonus` more for each sorted pair it keeps.

    Sorting by what each subcarrier needs from the second hop is exact if nothing is overheard, or if it meets every
    need. Otherwise this is a linear assignment; if the deadline stops that, the sorted one stays and the result is
    False. `clock` is as for `search`.
    """
    count = len(matching)
    need = empty(count, np.float64)
    for p in range(count):
        need[p] = snr[0, p] - snr[2, p]
    firsts, seconds = argsort(need), argsort(snr[1])
    overheard = short = False
    for rank in range(count):
        p, q = firsts[rank], seconds[rank]
        matching[p] = q
        overheard |= snr[2, p] > 0
        short |= need[p] > snr[1, q]
    if not (overheard and short):
        return True
    shortfall, rows = empty((count, count), np.float64), empty(count, np.int64)
    for row in range(count):
        p = firsts[row]
        for column in range(count):
            forward = snr[1, seconds[column]]
            lack = need[p] - forward
            shortfall[row, column] = math.log1p(lack / (1 + snr[2, p] + forward)) if lack > 0 else 0.0
        shortfall[row, row] -= bonus
    if not _assign(shortfall, rows, clock, deadline_s):
        return False
    for column in range(count):
        matching[firsts[rows[column]]] = seconds[column]
    return True


@entry("f8[,]", "i8", "f8", "out i8[]")
def match(snr: np.ndarray, clock: int, deadline_s: float, matching: np.ndarray) -> bool:
    """The matching that maximises sum_bits."""
    return match_with_bonus(snr, 0.0, clock, deadline_s, matching)
