"""The matched pairs of P5: their scale, their value, and the prices of their SNRs.

Pair p has the SNRs A at the relay and D at the destination, and a weight w for the first. Its prices, which are those
of `controller.bound`, are a = w / (1 + A) and b = (1 - w) / (1 + D).
"""

import math
from typing import NamedTuple

import numpy as np

from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import LANES, Lanes, count_from, every, log2, maximum, minimum, real_zeros, total, where
from controller.kernels.sdr.lifted import Lifted
from controller.kernels.sdr.matrices import blocks

MAX_GAIN = 1e10  # a hop this much stronger than its partner needs less of X than float32 resolves
TINY = 1e-15
LEAD, STEP_LEAD = 0.75, 0.5  # the prices run ahead of the weights by these times the lean, which damps their swings


class Pairs(NamedTuple):
    """In lanes. The noise and the peak SNRs are divided by 1 + the peak of the pair's weaker hop."""

    noise: np.ndarray
    relay: np.ndarray
    forward: np.ndarray
    overheard: np.ndarray
    odds: np.ndarray
    """w / (1 - w)."""
    lean: np.ndarray
    """(D - A) / (D + A), a step ago."""


@kernel
def scale_pairs(peaks: np.ndarray, matching: np.ndarray, least_snr: float, scaled: np.ndarray) -> float:
    """Fills in the (4, N) noise and peaks of `Pairs`. Returns the boost that brings the best pair up to `least_snr`."""
    strongest = 1e-200
    for p in range(len(matching)):
        strongest = max(strongest, min(peaks[0, p], peaks[1, matching[p]] + peaks[2, p]))
    boost = max(1.0, least_snr / strongest)
    for p in range(len(matching)):
        weaker = boost * min(peaks[0, p], peaks[1, matching[p]] + peaks[2, p])
        scaled[0, p] = 1 / (1 + weaker)
        for link in range(3):
            peak = peaks[link, matching[p] if link == 1 else p]
            scaled[1 + link, p] = min(peak / (1 + weaker) * boost, MAX_GAIN) if weaker > 0 else 0.0
    return boost


@allocating
def make_pairs(scaled: np.ndarray, odds: np.ndarray) -> Pairs:
    size = blocks(len(odds))
    rows = real_zeros(6 * size).reshape((6, size))
    for block in range(size):
        rows[0, block] = rows[4, block] = every(1.0)
    for p in range(len(odds)):
        for row in range(5):
            value = scaled[row, p] if row < 4 else odds[p]
            rows[row, p // LANES] = where(count_from(0) == p % LANES, value, rows[row, p // LANES])
    return Pairs(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5])


@kernel
def _log1p(x: Lanes) -> Lanes:
    return where(x > 0.03, log2(1.0 + x) * math.log(2), x * (1.0 - x * (0.5 - x * (1 / 3))))


@kernel
def _exp(x: Lanes) -> Lanes:
    """About exp(x) near 0, and never beyond a factor of 13 from 1."""
    x = minimum(maximum(x, -3.0), 3.0)
    even = 1.0 + x * x * (1 / 12)
    return (even + x * 0.5) / (even - x * 0.5)


@kernel
def weigh(
    pairs: Pairs, first: Lifted, second: Lifted, least_odds: float, price_step: float
) -> tuple[float, float, float]:
    """Moves each weight towards its pair's weaker hop, and sets both slots' prices.

    `price_step` is how far the log of the odds moves for a lean of 1.

    Returns the value in nats, by how much the sum of -log(a + b) exceeds it, and the correlation of the pairs' leans
    with those of a step ago, which is negative when the prices overshoot.
    """
    size, value, gap = len(pairs.odds), every(0.0), every(0.0)
    agreement, energy = every(0.0), every(TINY)
    overhears = len(first.power) > size
    for block in range(size):
        noise, one = pairs.noise[block], pairs.relay[block] * first.power[block]
        two = pairs.forward[block] * second.power[block]
        if overhears:
            two += pairs.overheard[block] * first.power[size + block]
        lean = (two - one) / (two + one + TINY)
        odds = minimum(maximum(pairs.odds[block] * _exp(lean * price_step), least_odds), 1 / least_odds)
        undecided = odds / ((1.0 + odds) * (1.0 + odds))
        agreement += undecided * lean * pairs.lean[block]
        energy += undecided * (lean * lean + pairs.lean[block] * pairs.lean[block])
        pairs.lean[block], pairs.odds[block] = lean, odds
        odds *= _exp(lean * (LEAD + STEP_LEAD * price_step))
        a, b = odds / ((1.0 + odds) * (noise + one + TINY)), 1.0 / ((1.0 + odds) * (noise + two + TINY))
        first.price[block], second.price[block] = a * pairs.relay[block], b * pairs.forward[block]
        if overhears:
            first.price[size + block] = b * pairs.overheard[block]
        weaker = minimum(one, two)
        value += _log1p(weaker / noise)
        gap += _log1p((a * (one - weaker) + b * (two - weaker)) / ((a + b) * (noise + weaker)))
    return total(value), total(gap), 2 * total(agreement) / total(energy)
