"""One slot's relaxed matrix X = V V^H, where each element's row of V has unit length, and the steps that move it."""

from typing import NamedTuple

import numpy as np

from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import LANES, conj, dot, every, load, random, real_zeros, sqrt, total
from controller.kernels.sdr.matrices import blocks, combine, project, zero_rows


class Lifted(NamedTuple):
    """All but `taps` are in lanes: over the elements, or over the pairs of each of the slot's links in turn."""

    basis: np.ndarray
    mix: np.ndarray
    """The links are mix.T @ basis."""
    v: np.ndarray
    """V transposed. Rows past the present rank are zero."""
    before: np.ndarray
    """v a step ago."""
    slope: np.ndarray
    """The conjugate of half the bill's gradient in v."""
    field: np.ndarray
    """v @ links.T, and then its conjugate times the prices."""
    taps: np.ndarray
    power: np.ndarray
    """Each link's SNR over its peak."""
    price: np.ndarray
    """Of each power. The bill is the sum of price * power."""
    share: np.ndarray
    """The length of each element's slope. At the optimum, the multiplier of its unit diagonal entry."""


@allocating
def make_lifted(basis: np.ndarray, mix: np.ndarray, order: np.ndarray, v: np.ndarray) -> Lifted:
    """From the results of `factor`. Pair p uses subcarrier order[p] of each link."""
    span, width, pairs = len(basis), blocks(basis.shape[1]), blocks(len(order))
    links = mix.shape[1] // len(order)
    wide, narrow = zero_rows(span + 3 * len(v), width), zero_rows(span + len(v), links * pairs)
    sums, ordered = real_zeros(2 * links * pairs + width), np.zeros(pairs * LANES, np.complex64)
    for k in range(span):
        for block in range(width):
            wide[k, block] = load(basis[k], block * LANES)
        for link in range(links):
            for p in range(len(order)):
                ordered[p] = mix[k, link * len(order) + order[p]]
            for block in range(pairs):
                narrow[k, link * pairs + block] = load(ordered, block * LANES)
    for row in range(len(v)):
        for block in range(width):
            wide[span + row, block] = wide[span + len(v) + row, block] = load(v[row], block * LANES)
    return Lifted(
        wide[:span],
        narrow[:span],
        wide[span : span + len(v)],
        wide[span + len(v) : span + 2 * len(v)],
        wide[span + 2 * len(v) :],
        narrow[span:],
        np.empty((len(v), span), np.complex64),
        sums[: links * pairs],
        sums[links * pairs : 2 * links * pairs],
        sums[2 * links * pairs :],
    )


@kernel
def stir(slot: Lifted, rank: int, amount: float, counter: int) -> None:
    """Adds noise to V's first `rank` columns, which brings back a rank that was lost or gives it a new one."""
    for block in range(slot.v.shape[1]):
        length = every(1e-30)
        for row in range(rank):
            value = slot.v[row, block] = slot.v[row, block] + random(counter + block * rank + row) * amount
            length += dot(value, value)
        scale = 1.0 / sqrt(length)
        for row in range(rank):
            slot.v[row, block] = slot.before[row, block] = slot.v[row, block] * scale


@kernel
def measure(slot: Lifted, rank: int) -> None:
    """Sets `field` and `power` from V."""
    project(slot.v, rank, slot.basis, slot.taps)
    combine(slot.taps, rank, slot.mix, slot.field)
    for block in range(len(slot.power)):
        power = every(0.0)
        for row in range(rank):
            power += dot(slot.field[row, block], slot.field[row, block])
        slot.power[block] = power


@kernel
def differentiate(slot: Lifted, rank: int) -> tuple[float, float]:
    """Sets `slope` and `share` for a bill scaled to 1. Returns the bill, and the sum of the shares, at least 1."""
    bills = every(1e-30)
    for block in range(len(slot.price)):
        bills += slot.price[block] * slot.power[block]
    bill = total(bills)
    for block in range(len(slot.price)):
        price = slot.price[block] = slot.price[block] * (np.float32(1) / bill)
        for row in range(rank):
            slot.field[row, block] = conj(slot.field[row, block]) * price
    project(slot.field, rank, slot.mix, slot.taps)
    combine(slot.taps, rank, slot.basis, slot.slope)
    shares = every(0.0)
    for block in range(len(slot.share)):
        length = every(1e-24)
        for row in range(rank):
            length += dot(slot.slope[row, block], slot.slope[row, block])
        slot.share[block] = sqrt(length)
        shares += slot.share[block]
    return bill, total(shares)


@kernel
def ascend(slot: Lifted, rank: int, stride: float, momentum: float) -> None:
    """Moves each element's row of V towards its slope. A stride of 1 is a step of the power method."""
    for block in range(len(slot.share)):
        scale, length = stride / slot.share[block], every(1e-30)
        for row in range(rank):
            value = slot.v[row, block]
            moved = conj(slot.slope[row, block]) * scale + value * (1 - stride + momentum)
            moved -= slot.before[row, block] * momentum
            slot.v[row, block], slot.before[row, block] = moved, value
            length += dot(moved, moved)
        scale = 1.0 / sqrt(length)
        for row in range(rank):
            slot.v[row, block] = slot.v[row, block] * scale
