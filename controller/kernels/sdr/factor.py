"""A slot's links as mix.T @ basis. A room of L taps gives them a rank of 2L - 1, however many subcarriers there are."""

import math

import numpy as np

from controller.kernels.cache import entry, kernel
from controller.kernels.lanes import LANES, conj, dot, every, load, multiply_add, sqrt, store, total
from controller.kernels.sdr.matrices import blocks, zero_rows

NEGLIGIBLE = 1e-5  # of a row's peak amplitude: 0.0001 dB, and well above what float32 leaves behind


@kernel
def normalise(row: np.ndarray) -> float:
    """Scales a row in lanes to unit length, and returns the length that it had."""
    energy = every(0.0)
    for block in range(len(row)):
        energy += dot(row[block], row[block])
    length = math.sqrt(total(energy) + 1e-36)
    for block in range(len(row)):
        row[block] = row[block] * (1 / length)
    return length


@kernel
def remove(direction: np.ndarray, row: np.ndarray) -> complex:
    """Takes from `row` its part along a unit `direction`, and returns that part."""
    product = every(0j)
    for block in range(len(row)):
        product = multiply_add(conj(direction[block]), row[block], product)
    part = total(product)
    for block in range(len(row)):
        row[block] = multiply_add(-part, direction[block], row[block])
    return part


@kernel
def _peak(row: np.ndarray) -> float:
    """The most that |row @ v| can be."""
    peak = every(0.0)
    for block in range(len(row)):
        peak += sqrt(dot(row[block], row[block]))
    return total(peak)


@entry("c16[,,]", "i8", "i8", "out f8[,]", "out c8[,]", "out c8[,]")
def factor(links: np.ndarray, slot: int, case: int, peaks: np.ndarray, mix: np.ndarray, basis: np.ndarray) -> int:
    """Gram-Schmidt on the worst-served row, until no row misses more than NEGLIGIBLE. Returns the rank.

    Fills in the slot's rows of the (3, N) `peaks`, the most that each SNR could be, and factors the links divided by
    the roots of these. `mix` has a column for each subcarrier of each of the slot's links; the rows of `basis` are
    orthonormal and padded to whole blocks.
    """
    _, subcarriers, size = links.shape
    rows, width = mix.shape[1], blocks(size)
    rest, direction = zero_rows(rows, width), zero_rows(np.int64(1), width)[0]
    missed, narrowed = np.empty(rows), basis[0]
    for row in range(rows):
        link, p = slot + 2 * (row // subcarriers), row % subcarriers
        gains, energy = links[link, p], 1e-200
        for m in range(size):
            energy += gains[m].real * gains[m].real + gains[m].imag * gains[m].imag
        scale = 1 / math.sqrt(energy)
        for m in range(size):
            narrowed[m] = complex(gains[m].real * scale, gains[m].imag * scale)
        for block in range(width):
            rest[row, block] = load(narrowed, block * LANES)
        peak = _peak(rest[row])
        peaks[link, p], missed[row] = (energy * peak * peak, 1.0) if peak > 0.5 else (0.0, 0.0)
        for block in range(width):
            rest[row, block] = rest[row, block] * (missed[row] / max(peak, 0.5))
    for rank in range(len(basis)):
        pivot = 0
        for row in range(rows):
            if missed[row] > missed[pivot]:
                pivot = row
        if rank and missed[pivot] <= NEGLIGIBLE:
            return rank
        for block in range(width):
            direction[block] = rest[pivot, block]
        normalise(direction)
        for block in range(width):
            store(basis[rank], block * LANES, direction[block])
        for row in range(rows):
            mix[rank, row] = 0
            if missed[row] > NEGLIGIBLE:
                mix[rank, row] = remove(direction, rest[row])
                missed[row] = _peak(rest[row])
    return len(basis)
