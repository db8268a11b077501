"""All the links as one linear map from the elements to the SNRs, in single precision."""

import math
from typing import NamedTuple

import numpy as np

from controller.kernels.arrays import empty, view, zeros
from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import LANES, complex_zeros, conj, dot, real_zeros
from controller.kernels.slot import BLOCK, MAX_RANK, Slot, factorise, propagate, propagate_back

LEAST_PEAK, MOST_PEAK = 0.1, 1e8  # SNRs. Under the first, log(1 + SNR) drowns in rounding; over the second, products
ROUNDING = 1e-5  # the share of a row's energy that factors may miss by rounding alone


class Surface(NamedTuple):
    slot: Slot
    """Its columns are the elements of every slot in turn, and then the direct path. `exact` is to within rounding."""
    snr: np.ndarray
    """In lanes, for each row of the gains."""
    snr_slope: np.ndarray
    """d worth / d snr."""


@allocating
def peak_snrs(direct: np.ndarray, cascaded: np.ndarray, top: float) -> np.ndarray:
    """(links,) about the most that each link can give a subcarrier, if no element reflects more than `top`."""
    links, subcarriers, elements = cascaded.shape
    peaks = empty(links, np.float64)
    for link in range(links):
        peaks[link] = 1e-200
        for n in range(subcarriers):
            peak = _energy(cascaded[link, n]) * top * top * elements + direct[link, n].real ** 2
            peaks[link] = max(peaks[link], peak + direct[link, n].imag ** 2)
    return peaks


@kernel
def _energy(row: np.ndarray) -> float:
    parts, energy = view(row, np.float64), 0.0
    for index in range(len(parts)):
        energy += parts[index] * parts[index]
    return energy


@allocating
def make_surface(
    direct: np.ndarray, cascaded: np.ndarray, slots: int, peaks: np.ndarray, decisive: float, top: float
) -> Surface:
    """Stacks the links, which take the slots in turn. `decisive` is the one of `peaks` that limits the objective.

    All are scaled alike to bring that into the range that float32 serves; beyond it the best phases no longer change.
    """
    links, subcarriers, elements = cascaded.shape
    rows, size = links * subcarriers, slots * elements + 1
    columns = (size + LANES - 1) // LANES * LANES
    most = min(MAX_RANK, int(0.7 * rows * size / (rows + size)))
    gains, mix = zeros((rows, columns), np.complex64), zeros((rows, most), np.complex64)
    basis = zeros((most, columns), np.complex64)
    weight, energy = zeros((2, columns), np.float32), zeros((2, rows), np.float32)
    common = min(max(decisive, LEAST_PEAK), MOST_PEAK) / decisive
    for link in range(links):
        scale = math.sqrt(min(common, 10 * MOST_PEAK / peaks[link]))
        for n in range(subcarriers):
            row = gains[link * subcarriers + n]
            _copy_scaled(cascaded[link, n], scale * top, row[link % slots * elements :])
            row[size - 1] = direct[link, n] * scale
            _add_energy(row, weight[0])
    for m in range(columns):
        weight[1, m] = np.float32(1) / (weight[0, m] + np.float32(1e-20))
        weight[0, m] = math.sqrt(weight[0, m])
    rank = factorise(gains, size - 1, mix, basis, energy[0], energy[1])[0] if most >= BLOCK else 0
    exact = True
    for index in range(rows if rank else 0):
        exact &= energy[1, index] < ROUNDING * energy[0, index]
    x, before, slope = complex_zeros(size), complex_zeros(size), complex_zeros(size)
    field, pull, taps = complex_zeros(rows), complex_zeros(rows), complex_zeros(rank)
    slot = Slot(gains, mix, basis, exact, rank or min(rows, size), weight, x, before, slope, field, pull, taps)
    return Surface(slot, real_zeros(rows), real_zeros(rows))


@kernel
def _copy_scaled(source: np.ndarray, scale: float, target: np.ndarray) -> None:
    parts, narrow = view(source, np.float64), view(target, np.float32)
    for index in range(len(parts)):
        narrow[index] = parts[index] * scale


@kernel
def _add_energy(row: np.ndarray, energy: np.ndarray) -> None:
    for m in range(len(row)):
        energy[m] += row[m].real * row[m].real + row[m].imag * row[m].imag


@kernel
def listen(surface: Surface, rough: bool) -> None:
    """Sets the field and the SNRs from the reflections. If `rough`, factors serve even where they are not exact."""
    slot = surface.slot
    propagate(slot, rough)
    for row in range(len(slot.field)):
        surface.snr[row] = dot(slot.field[row], slot.field[row])


@kernel
def find_slope(surface: Surface, rough: bool) -> None:
    """Sets the slot's `slope` from `snr_slope`."""
    slot = surface.slot
    for row in range(len(slot.field)):
        slot.pull[row] = conj(slot.field[row]) * surface.snr_slope[row]
    propagate_back(slot, rough)
