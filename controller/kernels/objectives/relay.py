"""The rate of a relay that amplifies, or that shares out its power, and the entry that searches for it.

Each lane has a matching and powers of its own, which `refit` improves between the steps of the phases.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.kernels.cache import entry, kernel
from controller.kernels.lanes import LANES, Lanes, count_from, every, log2, maximum, real_zeros, scatter, sqrt, where
from controller.kernels.objectives.judge import JUDGES
from controller.kernels.objectives.schedule import search
from controller.kernels.objectives.surface import make_surface, peak_snrs
from controller.kernels.pairs import Pairs, make_pairs, match_by_need, permute
from controller.kernels.slot import BLOCK

BITS_PER_NAT = 1 / math.log(2)
POWER_STEPS = 6  # in each `refit`
LEAST_POWER = 1e-3  # a subcarrier that was given up can come back from this
MOST_RIVALS = 8  # with which each subcarrier may trade partners in one `refit`


class Relay(NamedTuple):
    subcarriers: int
    full_scale: float
    amplifies: bool
    allocates: bool
    pairs: Pairs
    source_power: np.ndarray
    relay_power: np.ndarray
    """By pair, as the source's is."""


@kernel
def _pair(a: Lanes, b: Lanes, c: Lanes, amplifies: bool) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The SNR of a pair, and its slopes in the SNRs at the relay (a), forward (b) and overheard (c).

    Decoding gives min(a, b + c), which is rounded off as (a^-4 + (b + c)^-4)^(-1/4): the powers will balance the two.
    """
    if amplifies:
        inverse = 1.0 / (a + b + 1.0)
        return (
            a * b * inverse + c,
            (b * inverse) * ((b + 1.0) * inverse),
            (a * inverse) * ((a + 1.0) * inverse),
            every(1.0),
        )
    inverse = 1.0 / (a + b + c + 1e-20)
    first, second = a * inverse, (b + c) * inverse
    scale = 1.0 / sqrt(sqrt((first * first) * (first * first) + (second * second) * (second * second) + 1e-20))
    first, second = first * scale, second * scale
    first_slope, second_slope = (
        second * (second * second) * (second * second),
        first * (first * first) * (first * first),
    )
    return a * second, first_slope, second_slope, second_slope


@kernel
def _pair_at(judge: Relay, snr: np.ndarray, p: int, forward: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """`_pair` for subcarrier p under the lanes' powers. `forward` is its partner's SNR, times the relay's power."""
    count, power = judge.subcarriers, judge.source_power[p]
    overheard = snr[2 * count + p] * power if len(snr) > 2 * count else every(0.0)
    return _pair(snr[p] * power, forward, overheard, judge.amplifies)


def _worth(judge: Relay, snr: np.ndarray, slope: np.ndarray) -> Lanes:
    count, pairs = judge.subcarriers, judge.pairs
    permute(snr[count : 2 * count], pairs.partner, pairs.matched)
    bits, product = every(0.0), every(1.0)
    for p in range(count):
        pair_snr, by_first, by_forward, by_overheard = _pair_at(judge, snr, p, pairs.matched[p] * judge.relay_power[p])
        product *= 1.0 + pair_snr
        if p % BLOCK == BLOCK - 1 or p == count - 1:
            bits, product = bits + log2(product), every(1.0)
        if len(slope):
            pull = BITS_PER_NAT / (1.0 + pair_snr)
            slope[p] = pull * by_first * judge.source_power[p]
            pairs.spare[p] = pull * by_forward * judge.relay_power[p]
            if len(snr) > 2 * count:
                slope[2 * count + p] = pull * by_overheard * judge.source_power[p]
    if len(slope):
        permute(pairs.spare[:count], pairs.origin, slope[count : 2 * count])
    return bits


@kernel
def _rematch(judge: Relay, snr: np.ndarray) -> None:
    """Pairs by rank, which is exact in case 1. In case 2, subcarriers then trade partners wherever that gains."""
    count, pairs = judge.subcarriers, judge.pairs
    for p in range(count):
        overheard = snr[2 * count + p] if len(snr) > 2 * count else every(0.0)
        pairs.relay[p] = snr[p] / (1.0 + overheard) if judge.amplifies else snr[p] - overheard
        pairs.forward[p] = snr[count + p]
    match_by_need(pairs)
    permute(snr[count : 2 * count], pairs.partner, pairs.matched)
    forward, partner, power = pairs.matched, pairs.partner, judge.relay_power
    for p in range(count if len(snr) > 2 * count else 0):
        for rival in range(p + 1, count, 1 + count // (MOST_RIVALS + 1)):
            kept = 1.0 + _pair_at(judge, snr, p, forward[p] * power[p])[0]
            kept *= 1.0 + _pair_at(judge, snr, rival, forward[rival] * power[rival])[0]
            traded = 1.0 + _pair_at(judge, snr, p, forward[rival] * power[p])[0]
            traded *= 1.0 + _pair_at(judge, snr, rival, forward[p] * power[rival])[0]
            for row in (forward, partner):
                row[p], row[rival] = where(traded > kept, row[rival], row[p]), where(traded > kept, row[p], row[rival])
    for p in range(count):
        scatter(pairs.origin, partner[p], every(p))


@kernel
def _share_power(judge: Relay, snr: np.ndarray, free: Lanes) -> None:
    """In the lanes where `free` is positive, multiplies each weight by a root of the rate's slope in it."""
    count, forward = judge.subcarriers, judge.pairs.matched
    for p in range(count):
        pair_snr, by_first, by_forward, by_overheard = _pair_at(judge, snr, p, forward[p] * judge.relay_power[p])
        by_source = by_first * snr[p] + (by_overheard * snr[2 * count + p] if len(snr) > 2 * count else every(0.0))
        for weights, slope in ((judge.source_power, by_source), (judge.relay_power, by_forward * forward[p])):
            root = sqrt(slope / (1.0 + pair_snr) + 1e-30)
            weights[p] *= where(free > 0.0, root if judge.amplifies else sqrt(root), 1.0)  # decoding has a sharper bend
    for weights in (judge.source_power, judge.relay_power):
        spent = every(0.0)
        for p in range(count):
            spent += weights[p]
        for p in range(count):
            weights[p] = maximum(weights[p] * (count / spent), LEAST_POWER)


def _refit(judge: Relay, snr: np.ndarray, progress: float) -> None:
    count, pairs = judge.subcarriers, judge.pairs
    if not pairs.fixed:
        _rematch(judge, snr)
    permute(snr[count : 2 * count], pairs.partner, pairs.matched)
    # Half the lanes share out power from the first step, and so may stake all on a few subcarriers. The rest wait.
    free = count_from(1 if progress > 0 else 1 - LANES // 2)
    for _ in range(POWER_STEPS if judge.allocates else 0):
        _share_power(judge, snr, free)


JUDGES[Relay] = _worth, _refit


@entry(
    *("c16[,]", "c16[,,]", "boolean", "boolean", "i8[]"),
    *("c16[]", "f8", "c16[]", "f8[]", "i8", "i8", "f8", "out c16[,]", "out f8[]"),
)
def search_relay(
    direct: np.ndarray,
    cascaded: np.ndarray,
    amplifies: bool,
    allocates: bool,
    matching: np.ndarray,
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
    """As `schedule.search`, for the 2 or 3 links of the case, with the two slots' reflections end to end.

    An empty `matching` means the best one.
    """
    count, peaks = direct.shape[1], peak_snrs(direct, cascaded, top)
    decisive = min(peaks[0], peaks[1])
    if len(peaks) > 2:
        decisive = decisive + peaks[2] if amplifies else min(peaks[0], peaks[1] + peaks[2])
    surface = make_surface(direct, cascaded, np.int64(2), peaks, decisive, top)
    pairs = make_pairs(count, 1.0, matching)
    judge = Relay(count, float(count), amplifies, allocates, pairs, real_zeros(count), real_zeros(count))
    for p in range(count):
        judge.source_power[p] = judge.relay_power[p] = every(1.0)
    return search(surface, judge, table, top, start, effort, seed, clock, deadline_s, found, values)
