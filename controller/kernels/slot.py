"""One slot's links as a linear map from the elements to the subcarriers, factored where its rank is low."""

import math
from typing import NamedTuple

import numpy as np

from controller.kernels.arrays import zeros
from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import LANES, complex_zeros, conj, dot, every, load, multiply_add, store, total

BLOCK = 4  # rows that `multiply` takes at once; the subcarriers are padded to this with zeros
MAX_RANK = 64
EXACT = 1e-3  # the factors stand for the links if they miss less than this share of every row's energy
ROUGH = 0.3  # and serve for the early steps if they miss less than this on average


class Slot(NamedTuple):
    gains: np.ndarray
    """(rows, columns) complex64, scaled. The direct path is column M."""
    mix: np.ndarray
    basis: np.ndarray
    """gains is about mix @ basis, over the first len(taps) of the inner axis."""
    exact: bool
    """False if the factors leave out something like noise."""
    rank: int
    """Not counting noise."""
    weight: np.ndarray
    """(2, columns): each column's norm, and 1 over its square."""
    x: np.ndarray
    """This and the rest are in lanes, a start in each. The reflections."""
    before: np.ndarray
    """x a step ago."""
    slope: np.ndarray
    """The conjugate of the objective's gradient in x."""
    field: np.ndarray
    """gains @ x."""
    pull: np.ndarray
    """The conjugate of the objective's gradient in the field."""
    taps: np.ndarray
    """basis @ x. Empty if there are no factors."""


@kernel
def padded(size: int) -> int:
    return (size + BLOCK - 1) // BLOCK * BLOCK


@allocating
def make_slot(links: np.ndarray, slot: int, case: int, scales: np.ndarray, top: float) -> Slot:
    """Stacks the links of one slot, each times its scale. The elements are also multiplied by `top`."""
    _, subcarriers, size = links.shape
    rows, columns = (1 if slot else case) * padded(subcarriers), (size + LANES - 1) // LANES * LANES
    most = min(MAX_RANK, int(0.7 * rows * size / (rows + size)))
    gains, mix = zeros((rows, columns), np.complex64), zeros((rows, most), np.complex64)
    basis = zeros((most, columns), np.complex64)
    weight, energy = zeros((2, columns), np.float32), zeros((2, rows), np.float32)
    for index in range(1 if slot else case):
        link = slot + 2 * index
        for p in range(subcarriers):
            _narrow(links[link, p], scales[link], top, gains[index * padded(subcarriers) + p], weight[0])
    for m in range(columns):
        weight[1, m] = np.float32(1) / (weight[0, m] + np.float32(1e-20))
        weight[0, m] = math.sqrt(weight[0, m])
    rank, exact = factorise(gains, size - 1, mix, basis, energy[0], energy[1]) if most >= BLOCK else (0, True)
    useful = rank if exact else max(1, rank - BLOCK + 1)
    x, before, slope = complex_zeros(size), complex_zeros(size), complex_zeros(size)
    field, pull, taps = complex_zeros(rows), complex_zeros(rows), complex_zeros(rank)
    return Slot(gains, mix, basis, exact, useful or min(rows, size), weight, x, before, slope, field, pull, taps)


@kernel
def _narrow(source: np.ndarray, scale: float, top: float, target: np.ndarray, energy: np.ndarray) -> None:
    direct = len(source) - 1
    for m in range(direct):
        target[m] = complex(source[m].real * (scale * top), source[m].imag * (scale * top))
    target[direct] = source[direct] * scale
    for m in range(len(target)):
        energy[m] += target[m].real * target[m].real + target[m].imag * target[m].imag


@kernel
def factorise(
    gains: np.ndarray, direct: int, mix: np.ndarray, basis: np.ndarray, energy: np.ndarray, missed: np.ndarray
) -> tuple[int, bool]:
    """Gram-Schmidt on the worst-served row, until the rest is negligible or looks like noise.

    Returns the rank, which is 0 if factors would save nothing, and whether nothing was left out.
    """
    rows, columns = gains.shape
    for row in range(rows):
        power = every(0.0)
        for m in range(0, columns, LANES):
            power += dot(load(gains[row], m), load(gains[row], m))
        missed[row] = total(power)
        elements = missed[row] - (gains[row, direct].real ** 2 + gains[row, direct].imag ** 2)
        energy[row] = max(elements, 1e-2 * missed[row]) + 1e-30  # a strong direct path must not hide the elements
    before = 1.0
    for rank in range(len(basis) + 1):
        pivot, worst, mean = 0, 0.0, 0.0
        for row in range(rows):
            share = missed[row] / energy[row]
            mean += share / rows
            if share > worst:
                pivot, worst = row, share
        if worst < EXACT:
            return rank, True
        if rank % BLOCK == 0:
            if mean < ROUGH and before - mean < min(0.4 * before, 0.06):  # the last few took no more than noise gives
                return rank, False
            before = mean
        if rank == len(basis):
            break
        direction, power = basis[rank], every(0.0)
        for m in range(0, columns, LANES):
            rest = load(gains[pivot], m)
            for earlier in range(rank):
                rest -= mix[pivot, earlier] * load(basis[earlier], m)
            store(direction, m, rest)
            power += dot(rest, rest)
        scale = 1 / math.sqrt(total(power) + 1e-36)
        for m in range(0, columns, LANES):
            store(direction, m, load(direction, m) * scale)
        for row in range(rows):
            product, values = every(0j), gains[row]
            for m in range(0, columns, LANES):
                product += load(values, m) * conj(load(direction, m))
            mix[row, rank] = total(product)
            missed[row] -= mix[row, rank].real ** 2 + mix[row, rank].imag ** 2
    return 0, True


@kernel
def multiply(matrix: np.ndarray, vector: np.ndarray, result: np.ndarray) -> None:
    """result = matrix @ vector in every lane. Most of the time of `fast` is spent here."""
    for block in range(len(result) // BLOCK):
        row = block * BLOCK
        a = b = c = d = every(0j)
        for column in range(len(vector)):
            value = vector[column]
            a = multiply_add(matrix[row, column], value, a)
            b = multiply_add(matrix[row + 1, column], value, b)
            c = multiply_add(matrix[row + 2, column], value, c)
            d = multiply_add(matrix[row + 3, column], value, d)
        result[row], result[row + 1], result[row + 2], result[row + 3] = a, b, c, d
    for row in range(len(result) // BLOCK * BLOCK, len(result)):
        a = b = every(0j)
        for half in range(len(vector) // 2):
            a = multiply_add(matrix[row, 2 * half], vector[2 * half], a)
            b = multiply_add(matrix[row, 2 * half + 1], vector[2 * half + 1], b)
        if len(vector) % 2:
            a = multiply_add(matrix[row, len(vector) - 1], vector[len(vector) - 1], a)
        result[row] = a + b


@kernel
def is_factored(slot: Slot, rough: bool) -> bool:
    return len(slot.taps) > 0 and (slot.exact or rough)


@kernel
def propagate(slot: Slot, rough: bool) -> int:
    """Sets `field` from `x`, and returns the number of multiplications."""
    if is_factored(slot, rough):
        multiply(slot.basis, slot.x, slot.taps)
        multiply(slot.mix, slot.taps, slot.field)
        return len(slot.taps) * (len(slot.x) + len(slot.field))
    multiply(slot.gains, slot.x, slot.field)
    return len(slot.x) * len(slot.field)


@kernel
def propagate_back(slot: Slot, rough: bool) -> None:
    """Sets `slope` to gains.T @ pull."""
    if is_factored(slot, rough):
        multiply(slot.mix.T, slot.pull, slot.taps)
        multiply(slot.basis.T, slot.taps, slot.slope)
    else:
        multiply(slot.gains.T, slot.pull, slot.slope)
