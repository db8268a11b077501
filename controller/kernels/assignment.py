"""The exact matching, in float64."""

import math

import numpy as np

from controller.kernels.cache import allocating, entry


@allocating
def _order(keys: np.ndarray) -> np.ndarray:
    """argsort by Shell's method, which compiles in a tenth of the time of numba's own."""
    order = np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        order[index] = index
    gap = len(keys)
    while gap > 1:
        gap = (gap + 1) // 3 if gap > 4 else 1
        for index in range(gap, len(keys)):
            moved, place = order[index], index
            while place >= gap and keys[order[place - gap]] > keys[moved]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moved
    return order


@allocating
def _assign(cost: np.ndarray) -> np.ndarray:
    """Each column's row in the cheapest assignment, by shortest augmenting paths (Jonker and Volgenant, 1987).

    scipy has the same method, but a kernel cannot call it and it takes half a second to import.
    """
    count = len(cost)
    price, distance = np.empty(count), np.empty(count)
    owner, previous, columns = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    for column in range(count):
        price[column], owner[column] = 0.0, -1
    for new_row in range(count):
        for column in range(count):
            distance[column], columns[column] = np.inf, column
        row, column, offset, unseen = new_row, -1, 0.0, count
        while row >= 0:
            nearest, reach = 0, np.inf
            for place in range(unseen):
                other = columns[place]
                through = offset + cost[row, other] - price[other]
                if through < distance[other]:
                    distance[other], previous[other] = through, column
                if distance[other] < reach or (distance[other] == reach and owner[other] < 0):
                    nearest, reach = place, distance[other]
            unseen -= 1
            column = columns[nearest]
            columns[nearest], columns[unseen] = columns[unseen], column
            row = owner[column]
            if row >= 0:
                offset = reach - cost[row, column] + price[column]
        for place in range(unseen, count):
            price[columns[place]] += distance[columns[place]] - distance[column]
        while previous[column] >= 0:
            owner[column] = owner[previous[column]]
            column = previous[column]
        owner[column] = new_row
    return owner


@entry("none", "f8[,]", "out i8[]")
def match(snr: np.ndarray, matching: np.ndarray) -> None:
    """Fills `matching` with the one that maximises sum_bits for (3, N) SNRs.

    Sorting by what each subcarrier needs from the second hop is exact if nothing is overheard, or if it meets every
    need. Otherwise this is a linear assignment.
    """
    count = len(matching)
    need = np.empty(count)
    for p in range(count):
        need[p] = snr[0, p] - snr[2, p]
    firsts, seconds = _order(need), _order(snr[1])
    overheard = short = False
    for rank in range(count):
        p, q = firsts[rank], seconds[rank]
        matching[p] = q
        overheard |= snr[2, p] > 0
        short |= need[p] > snr[1, q]
    if overheard and short:
        shortfall = np.empty((count, count))
        for row in range(count):
            p = firsts[count - 1 - row]
            for column in range(count):
                forward = snr[1, seconds[column]]
                lack = need[p] - forward
                shortfall[row, column] = math.log1p(lack / (1 + snr[2, p] + forward)) if lack > 0 else 0.0
        rows = _assign(shortfall)
        for column in range(count):
            matching[firsts[count - 1 - rows[column]]] = seconds[column]
