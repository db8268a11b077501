"""The inner loops of `tracking.doppler` and `tracking.tracker`, which state the model."""

import math

import numpy as np

from controller.kernels.arrays import empty, view, zeros
from controller.kernels.cache import allocating, entry, kernel


@allocating
def _bands(rows: np.ndarray, columns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(rows, columns, bands): each flat band's correlation between two times, the mean of cos(w lag) across it."""
    bands = empty((len(rows), len(columns), len(edges) - 1), np.float64)
    for i in range(len(rows)):
        for j in range(len(columns)):
            lag, below = abs(rows[i] - columns[j]) + 1e-9, 0.0
            mirrored = j < i < len(columns) and lag == abs(rows[j] - columns[i]) + 1e-9
            for b in range(len(edges) - 1):
                if mirrored:
                    bands[i, j, b] = bands[j, i, b]
                else:
                    above = math.sin(lag * edges[b + 1])
                    bands[i, j, b], below = (above - below) / (lag * (edges[b + 1] - edges[b])), above
    return bands


@kernel
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@allocating
def _inverse_covariance(bands: np.ndarray, noises: np.ndarray, power: np.ndarray) -> np.ndarray:
    """By Gauss-Jordan elimination in place, which needs no pivots for a covariance."""
    size = len(noises)
    matrix = empty((size, size), np.float64)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = _dot(bands[i, j], power) + (i == j) * power[-1] * noises[i]
    for k in range(size):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        for j in range(size):
            matrix[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return matrix


@entry("f8[]", "f8[]", "f8[,]", "f8[]", "f8[]", "out f8[]")
def likelihood_ratios(
    times: np.ndarray, noises: np.ndarray, sample: np.ndarray, edges: np.ndarray, power: np.ndarray, ratios: np.ndarray
) -> None:
    """tr(C^-1 S C^-1 A) / tr(C^-1 A) for each band's A, and last for the noise's."""
    bands, size = _bands(times, times, edges), len(times)
    inverse, sums, row = (
        _inverse_covariance(bands, noises, power),
        zeros((2, len(power)), np.float64),
        empty(size, np.float64),
    )
    for i in range(size):
        for j in range(size):
            row[j] = _dot(inverse[i], sample[j])
        for j in range(size):
            seen = _dot(row, inverse[j])
            for b in range(len(power)):
                part = bands[i, j, b] if b < len(power) - 1 else (i == j) * noises[i]
                sums[0, b] += seen * part
                sums[1, b] += inverse[i, j] * part
    for b in range(len(power)):
        ratios[b] = sums[0, b] / sums[1, b]


@entry("f8[]", "f8[]", "f8[]", "f8[]", "f8[]", "out f8[]")
def wiener_weights(
    times: np.ndarray, noises: np.ndarray, targets: np.ndarray, edges: np.ndarray, power: np.ndarray, out: np.ndarray
) -> None:
    """C^-1 times the estimates' mean correlation with the targets."""
    inverse = _inverse_covariance(_bands(times, times, edges), noises, power)
    ahead, wanted = _bands(targets, times, edges), zeros(len(times), np.float64)
    for t in range(len(targets)):
        for j in range(len(times)):
            wanted[j] += _dot(ahead[t, j], power) / len(targets)
    for i in range(len(times)):
        out[i] = _dot(inverse[i], wanted)


@entry("c16[,]")
def powers(links: np.ndarray) -> tuple[float, float]:
    """Of the groups' gains, and of the direct path's."""
    total = direct = 0.0
    for n in range(len(links)):
        row = links[n]
        direct += row[-1].real ** 2 + row[-1].imag ** 2
        total += _dot(view(row, np.float64), view(row, np.float64))
    return total - direct, direct


@kernel
def _overlap(one: np.ndarray, other: np.ndarray) -> np.complex64:
    total = np.complex64(0)
    for g in range(len(one)):
        total += one[g].conjugate() * other[g]
    return total


@entry("c16[,,]", "f8", "f8", "i8", "i8", "out c8[,,]")
def store_aligned(
    choices: np.ndarray, scale: float, direct_weight: float, last: int, place: int, history: np.ndarray
) -> None:
    """Stores at `place`, for each subcarrier, the one of `choices` and the phase that lie nearest `history[last]`."""
    row = empty(history.shape[2], np.complex64)
    for n in range(history.shape[1]):
        best = -1.0
        for links in choices:
            for g in range(len(row)):
                row[g] = complex(links[n, g].real * scale, links[n, g].imag * scale)
            row[-1] *= direct_weight
            overlap = _overlap(row, history[last, n])
            if abs(overlap) > best:
                best = abs(overlap)
                turn = np.complex64(overlap * (1 / best) if best else 1)
                for g in range(len(row)):
                    history[place, n, g] = row[g] * turn


@entry("f8", "i8", "out c8[,]")
def lower_rank(share: float, most: int, links: np.ndarray) -> None:
    """Drops up to `share` of the groups' power, if that leaves a rank of at most `most`. By Gram-Schmidt."""
    groups = links.shape[1] - 1
    rest, direction = empty((len(links), groups), np.complex64), empty(groups, np.complex64)
    left, allowed = empty(len(links), np.float64), 0.0
    for n in range(len(links)):
        for g in range(groups):
            rest[n, g] = links[n, g]
    for rank in range(most + 1):
        pivot, total = 0, 0.0
        for n in range(len(rest)):
            left[n] = _overlap(rest[n], rest[n]).real
            pivot, total = n if left[n] > left[pivot] else pivot, total + left[n]
        allowed = allowed if rank else share * total
        if total <= allowed:
            for n in range(len(rest)):
                for g in range(rest.shape[1]):
                    links[n, g] -= rest[n, g]
            return
        for g in range(groups):
            direction[g] = rest[pivot, g]
        for n in range(len(rest)):
            row = rest[n]
            factor = np.complex64(_overlap(direction, row) * (1 / left[pivot]))
            for g in range(len(row)):
                row[g] -= factor * direction[g]
