"""The named objectives of several receivers, in smooth forms, and the entry that searches for them."""

import math
from typing import NamedTuple

import numpy as np

from controller.kernels.cache import entry, kernel
from controller.kernels.lanes import Lanes, every, log2, maximum, minimum, multiply_add, real_zeros, where
from controller.kernels.objectives.judge import JUDGES
from controller.kernels.objectives.schedule import search
from controller.kernels.objectives.surface import make_surface, peak_snrs
from controller.kernels.slot import BLOCK

SUM_RATE, MIN_RATE, SECRECY, NULL = range(4)
BITS_PER_NAT = 1 / math.log(2)
WIDEST, NARROWEST = 0.5, 0.01  # bits per subcarrier, over which a least or a greatest is rounded off
LEAST_SOFTNESS = 0.002  # enough to rank answers that all have no secrecy


class Receivers(NamedTuple):
    kind: int
    subcarriers: int
    full_scale: float
    """The tolerance is a share of the value, up to this."""
    rates: np.ndarray
    """Room for a number for each receiver."""
    smoothing: np.ndarray
    """The width in bits over which kinks are rounded off; the share of secrecy's soft form; that form's floor."""


@kernel
def _bits(snr: np.ndarray) -> Lanes:
    """The sum of log2(1 + snr). A product of a few saves most of the logarithms."""
    bits, product = every(0.0), every(1.0)
    for block in range(len(snr) // BLOCK):
        n = block * BLOCK
        bits += log2(((1.0 + snr[n]) * (1.0 + snr[n + 1])) * ((1.0 + snr[n + 2]) * (1.0 + snr[n + 3])))
    for n in range(len(snr) // BLOCK * BLOCK, len(snr)):
        product *= 1.0 + snr[n]
    return bits + log2(product)


@kernel
def _decay(z: Lanes) -> Lanes:
    """exp(-z) for z from 0, as the 32nd power of a short series."""
    small = minimum(z, 30.0) * (1 / 32)
    power = multiply_add(small, multiply_add(small, multiply_add(small, 1 / 6, 0.5), 1.0), 1.0)
    for _ in range(5):
        power *= power
    return 1.0 / power


@kernel
def _soft_least(values: np.ndarray, width: Lanes) -> Lanes:
    """-width ln(sum of exp(-value / width)). Replaces each value by the slope in it."""
    least, weights = values[0], every(0.0)
    for k in range(len(values)):
        least = minimum(least, values[k])
    for k in range(len(values)):
        values[k] = _decay((values[k] - least) / width)
        weights += values[k]
    for k in range(len(values)):
        values[k] = values[k] / weights
    return least - width * log2(weights) * (1 / BITS_PER_NAT)


@kernel
def _min_rate(judge: Receivers, snr: np.ndarray, slope: np.ndarray) -> Lanes:
    count, rates = judge.subcarriers, judge.rates
    for k in range(len(rates)):
        rates[k] = _bits(snr[k * count : (k + 1) * count])
    value = _soft_least(rates, judge.smoothing[0])
    for k in range(len(rates) if len(slope) else 0):
        for row in range(k * count, (k + 1) * count):
            slope[row] = rates[k] * BITS_PER_NAT / (1.0 + snr[row])
    return value


@kernel
def _secrecy(judge: Receivers, snr: np.ndarray, slope: np.ndarray) -> Lanes:
    """With r = (1 + snr) / (1 + the loudest other's), a blend of log2 max(1, r) and a soft form, log2(floor + r).

    Secrecy itself is flat wherever another receiver hears better. With a floor of 0, the soft form is the plain
    difference of the rates, which fights for every subcarrier. With a floor of 1, it fights for those it can win.
    """
    count, others, softness = judge.subcarriers, judge.rates[1:], judge.smoothing[1]
    floor = judge.smoothing[2]
    sharp_bits, soft_bits, sharp, soft = every(0.0), every(0.0), every(1.0), every(1.0)
    for n in range(count):
        loudest = snr[count + n]
        for k in range(2, len(others) + 1):
            loudest = maximum(loudest, snr[k * count + n])
        if len(others) > 1 and len(slope):  # only a slope needs the kink rounded off, which is slow
            for k in range(len(others)):
                others[k] = log2(1.0 + snr[(k + 1) * count + n]) * -1.0
            loudest = 1.0 / _decay(_soft_least(others, judge.smoothing[0]) * (-1 / BITS_PER_NAT)) - 1.0
        ratio = (1.0 + snr[n]) / (1.0 + loudest)
        sharp *= maximum(ratio, 1.0)
        soft *= floor + ratio
        if n % BLOCK == BLOCK - 1 or n == count - 1:
            sharp_bits, soft_bits = sharp_bits + log2(sharp), soft_bits + log2(soft)
            sharp, soft = every(1.0), every(1.0)
        if len(slope):
            pull = (where(ratio > 1.0, 1.0 - softness, 0.0) + softness * ratio / (floor + ratio)) * BITS_PER_NAT
            slope[n] = pull / (1.0 + snr[n])
            for k in range(len(others)):
                row = (k + 1) * count + n
                slope[row] = (pull * others[k] if len(others) > 1 else pull) / (-1.0 - snr[row])
    return multiply_add(softness, soft_bits - sharp_bits, sharp_bits)


def _worth(judge: Receivers, snr: np.ndarray, slope: np.ndarray) -> Lanes:
    if judge.kind == MIN_RATE:
        return _min_rate(judge, snr, slope)
    if judge.kind == SECRECY:
        return _secrecy(judge, snr, slope)
    if judge.kind == SUM_RATE:
        for row in range(len(slope)):
            slope[row] = BITS_PER_NAT / (1.0 + snr[row])
        return _bits(snr)
    power = every(0.0)
    for row in range(len(snr)):
        power -= snr[row]
    for row in range(len(slope)):
        slope[row] = every(-1.0)
    return power


def _refit(judge: Receivers, snr: np.ndarray, progress: float) -> None:
    count = judge.subcarriers
    width = WIDEST * math.exp(progress * math.log(NARROWEST / WIDEST))
    scale = every(count if judge.kind == MIN_RATE else 1.0)
    for k in range(len(judge.rates) if judge.kind == MIN_RATE else 0):  # under 1 bit a subcarrier, a share of the rate
        scale = minimum(scale, _bits(snr[k * count : (k + 1) * count]) + 1e-4)
    judge.smoothing[0] = scale * width
    judge.smoothing[1] = every(1.0 if progress < 0.6 else LEAST_SOFTNESS)
    judge.smoothing[2] = every(0.0 if progress < 0.3 else 1.0)


JUDGES[Receivers] = _worth, _refit


@entry("c16[,]", "c16[,,]", "i8", "c16[]", "f8", "c16[]", "f8[]", "i8", "i8", "f8", "out c16[,]", "out f8[]")
def search_receivers(
    direct: np.ndarray,
    cascaded: np.ndarray,
    kind: int,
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
    """As `schedule.search`, for (K, N) and (K, N, M) gains. `top` is the table's greatest magnitude, or 1."""
    peaks = peak_snrs(direct, cascaded, top)
    decisive = peaks[0]
    for peak in peaks:
        if kind != SECRECY:
            decisive = min(decisive, peak) if kind == MIN_RATE else max(decisive, peak)
    surface = make_surface(direct, cascaded, np.int64(1), peaks, decisive, top)
    subcarriers = direct.shape[1]
    judge = Receivers(
        kind, subcarriers, np.inf if kind == NULL else subcarriers, real_zeros(len(direct)), real_zeros(3)
    )
    return search(surface, judge, table, top, start, effort, seed, clock, deadline_s, found, values)
