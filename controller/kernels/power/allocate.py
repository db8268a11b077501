"""The best powers for fixed pairs of subcarriers, in double precision.

`snr` is (3, N): each pair's SNR at the relay (a), forward (b) and overheard (c), at equal powers. `power` is (2, N):
the source's weight p and the relay's weight q for each pair. Each row may have a mean of 1.
"""

import math

import numpy as np

from controller.kernels.arrays import empty
from controller.kernels.cache import allocating, entry, kernel

BISECTIONS, WIDEST_LOG_PRICE = 40, 80.0  # one sender's power may be worth e^80 times the other's
MOST_STEPS, SETTLED_NATS = 400, 1e-7  # per subcarrier and step
FEWER = 0.8  # each start of the amplifying relay keeps this share of the pairs that the last one kept
WEAKEST = 1e-100


@kernel
def _fill_at_price(snr: np.ndarray, price: float, costs: np.ndarray, power: np.ndarray) -> float:
    """Water-filling under one budget, in which the relay's power costs `price` times the source's.

    A pair's SNR s needs a p >= s and c p + b q >= s. Returns the source's sum of weights less the relay's.
    """
    count = snr.shape[1]
    for n in range(count):
        a, b, c = max(snr[0, n], WEAKEST), max(snr[1, n], WEAKEST), max(snr[2, n], WEAKEST)
        power[0, n], power[1, n] = 1 / a, max(1 - c / a, 0.0) / b  # for s = 1
        if 1 / min(a, c) < power[0, n] + price * power[1, n]:  # it is cheaper to do without the relay
            power[0, n], power[1, n] = 1 / min(a, c), 0.0
        costs[n] = power[0, n] + price * power[1, n]
    level, wet = np.inf, -1
    for _ in range(count):
        filled, below = count * (1 + price), 0
        for cost in costs:
            filled += cost if cost <= level else 0.0
            below += cost <= level
        if below == wet or below == 0:
            break
        level, wet = filled / below, below
    excess = 0.0
    for n in range(count):
        pair_snr = max(level / costs[n] - 1, 0.0)
        power[0, n] *= pair_snr
        power[1, n] *= pair_snr
        excess += power[0, n] - power[1, n]
    return excess


@allocating
def _allocate_decoding(snr: np.ndarray, power: np.ndarray) -> None:
    """The problem is convex, so at some price one budget stands for both. Bisection finds that price.

    A pair may switch there from the relay to the overheard path, so the answers on either side are blended.
    """
    count = snr.shape[1]
    costs, dear = empty(count, np.float64), empty((2, count), np.float64)
    low, high = -WIDEST_LOG_PRICE, WIDEST_LOG_PRICE
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if _fill_at_price(snr, math.exp(middle), costs, power) < 0:
            low = middle
        else:
            high = middle
    short = _fill_at_price(snr, math.exp(low), costs, power)
    spare = _fill_at_price(snr, math.exp(high), costs, dear)
    share = short / (short - spare) if short < 0 <= spare else 0.0
    for sender in range(2):
        for n in range(count):
            power[sender, n] += share * (dear[sender, n] - power[sender, n])


@kernel
def _climb_amplifying(snr: np.ndarray, power: np.ndarray) -> float:
    """Multiplies each weight by the root of the rate's slope in it, until all the slopes are equal. Returns the nats.

    A slope falls at most as the square of its weight, so the root never overshoots.
    """
    count, nats = snr.shape[1], -np.inf
    for step in range(MOST_STEPS):
        for sender in range(2):
            spent = WEAKEST
            for n in range(count):
                spent += power[sender, n]
            for n in range(count):
                power[sender, n] *= count / spent
        if step % 8 == 7:
            before, nats = nats, 0.0
            for n in range(count):
                a, b = snr[0, n] * power[0, n], snr[1, n] * power[1, n]
                nats += math.log1p(a * b / (a + b + 1) + snr[2, n] * power[0, n])
            if nats - before <= 8 * SETTLED_NATS * min(nats, count) or step == MOST_STEPS - 1:
                break
        for n in range(count):
            a, b = snr[0, n] * power[0, n], snr[1, n] * power[1, n]
            inverse = 1 / (a + b + 1)
            pull = 1 / (1 + a * b * inverse + snr[2, n] * power[0, n])
            source_slope = pull * (snr[0, n] * b * (b + 1) * inverse * inverse + snr[2, n])
            relay_slope = pull * snr[1, n] * a * (a + 1) * inverse * inverse
            power[0, n] = power[0, n] * math.sqrt(source_slope) + WEAKEST
            power[1, n] = power[1, n] * math.sqrt(relay_slope) + WEAKEST
    return nats


@allocating
def _allocate_amplifying(snr: np.ndarray, ranks: np.ndarray, power: np.ndarray) -> None:
    """At a low SNR this is not convex: a pair is worth much power or none. So it climbs from ever fewer pairs."""
    count = snr.shape[1]
    trial, best, kept = empty((2, count), np.float64), -np.inf, count
    while kept:
        for n in range(count):
            trial[0, n] = 1.0 if ranks[n] < kept or snr[2, n] > 0 else 0.0
            trial[1, n] = 1.0 if ranks[n] < kept else 0.0
        nats = _climb_amplifying(snr, trial)
        if nats < FEWER * best:
            break
        if nats > best:
            best = nats
            for n in range(count):
                power[0, n], power[1, n] = trial[0, n], trial[1, n]
        kept = int(FEWER * kept)


@entry("f8[,]", "boolean", "i8[]", "out f8[,]")
def allocate(snr: np.ndarray, amplifies: bool, ranks: np.ndarray, power: np.ndarray) -> None:
    """Fills `power`. `ranks` counts the pairs from 0, beginning with the one that gains most from the relay."""
    if amplifies:
        _allocate_amplifying(snr, ranks, power)
    else:
        _allocate_decoding(snr, power)
