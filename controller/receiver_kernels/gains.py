"""From a sweep's least-squares gains to a link's. Gains are (N, G + 1), with the constant last."""

import math

import numpy as np

from controller.kernels.arrays import empty, zeros
from controller.kernels.cache import entry, kernel

STRONG_DIRECT = 10.0  # times the groups' power: such a constant needs no denoising, and would drown theirs in rounding
POWER_STEPS = 24  # directions that are still mixed by then have nearly equal powers, and so are shrunk alike


@kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _dot(one: np.ndarray, other: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@kernel
def _add(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@entry("c8[,]", "i8[]", "out c8[,]")
def remove_delay(rows: np.ndarray, bins: np.ndarray, gains: np.ndarray) -> None:
    """Fills in the transpose of (G + 1, N) gains, less their mean delay."""
    steps = zeros(len(bins) - 1, np.complex64)
    for row in rows:
        for n in range(len(steps)):
            steps[n] += row[n + 1] * row[n].conjugate()
    total = 0j
    for n in range(len(steps)):
        total += steps[n] * (bins[n + 1] - bins[n] == 1)
    slope = math.atan2(total.imag, total.real)
    for n in range(len(bins)):
        factor = np.complex64(complex(math.cos(slope * bins[n]), -math.sin(slope * bins[n])))
        for g in range(len(rows)):
            gains[n, g] = rows[g, n] * factor


@kernel
def _strongest(gram: np.ndarray, vector: np.ndarray, image: np.ndarray) -> float:
    """The largest eigenvalue, by power iteration. A complex vector is its real parts and then its imaginary ones."""
    first, value = 0, 0.0
    for i in range(len(gram)):
        first = i if gram[i, i] > gram[first, first] else first
    for i in range(len(gram)):
        image[i] = gram[first, i]
    for _ in range(POWER_STEPS):
        scale = np.float32(1 / math.sqrt(_dot(image, image) + 1e-30))
        for i in range(len(gram)):
            vector[i], image[i] = scale * image[i], 0
        for i in range(len(gram)):
            _add(image, vector[i], gram[i])
        last, value = value, float(_dot(vector, image))
        if value - last < 1e-5 * value:
            break
    return value


@kernel
def _times_j(vector: np.ndarray, size: int, turned: np.ndarray) -> None:
    for i in range(len(vector)):
        turned[i] = -vector[size + i] if i < size else vector[i - size] if i < 2 * size else 0


@entry("out f4[,]", "f4[,]", "f8", "f8", "f8")
def shrink(parts: np.ndarray, basis: np.ndarray, variance: float, echo_noise: float, echo_share: float) -> float:
    """Projects the gains on the rows of a real basis, and shrinks their singular values, in place.

    Returns the share of the noise that is left; or -1, with nothing changed, if the basis leaves out too much.
    """
    (size, subcarriers), width = basis.shape, parts.shape[1]
    total, constant, inside = 1e-30, 0.0, 0.0
    for n in range(subcarriers):
        total += _dot(parts[n, : width - 2], parts[n, : width - 2])
        constant += parts[n, width - 2] ** 2 + parts[n, width - 1] ** 2
    width, total = (width - 2, total) if constant > STRONG_DIRECT * total else (width, total + constant)
    groups = width // 2
    taps = zeros((2 * size, width), np.float32)  # then j times the same, which makes complex products real ones
    scale = np.float32(total**-0.5)
    for b in range(size):
        for n in range(subcarriers):
            _add(taps[b], basis[b, n] * scale, parts[n, :width])
        for g in range(groups):
            taps[size + b, 2 * g], taps[size + b, 2 * g + 1] = -taps[b, 2 * g + 1], taps[b, 2 * g]
        inside += _dot(taps[b], taps[b])
    if 1 - inside > echo_noise * variance * (subcarriers - size) * groups / total + echo_share:
        return -1.0

    padded = (2 * size + 7) // 8 * 8
    gram, vectors = zeros((padded, padded), np.float32), empty((4, padded), np.float32)
    for a in range(size):
        for b in range(a + 1):
            real, imaginary = _dot(taps[a], taps[b]), _dot(taps[size + a], taps[b])
            gram[a, b] = gram[b, a] = gram[size + a, size + b] = gram[size + b, size + a] = real
            gram[size + a, b] = gram[b, size + a] = imaginary
            gram[size + b, a] = gram[a, size + b] = -imaginary

    for n in range(subcarriers):
        for i in range(width):
            parts[n, i] = 0
    ratio, unit = min(size, groups) / max(size, groups), max(size, groups) * variance / total
    vector, twin, image, twin_image = vectors[0], vectors[1], vectors[2], vectors[3]
    along, kept = empty((2, width), np.float32), 0.0
    for _ in range(min(size, groups)):
        value = _strongest(gram, vector, image)
        level = value / unit
        if level <= (1 + ratio**0.5) ** 2:
            break
        keep = math.sqrt((level - ratio - 1) ** 2 - 4 * ratio) / level
        kept += keep**2
        _add(image, np.float32(-value / 2), vector)
        _times_j(vector, size, twin)
        _times_j(image, size, twin_image)
        for i in range(width):
            along[0, i] = along[1, i] = 0
        for i in range(2 * size):
            _add(along[0], vector[i], taps[i])
            _add(along[1], twin[i], taps[i])
        for i in range(2 * size):  # projects the direction out of both, exactly, even if it is not quite a singular one
            _add(gram[i], -vector[i], image)
            _add(gram[i], -image[i], vector)
            _add(gram[i], -twin[i], twin_image)
            _add(gram[i], -twin_image[i], twin)
            _add(taps[i], -vector[i], along[0])
            _add(taps[i], -twin[i], along[1])
        for n in range(subcarriers):
            first, second = 0.0, 0.0
            for b in range(size):
                first, second = first + basis[b, n] * vector[b], second + basis[b, n] * twin[b]
            _add(parts[n, :width], np.float32(first * keep / scale), along[0])
            _add(parts[n, :width], np.float32(second * keep / scale), along[1])
    # Each direction that is kept brings the noise along it, and the error in finding it.
    return min(max(kept, 1) * (1 + size / groups) / subcarriers, 1)


@entry("c8[,]", "c16[]", "c16[]", "f8", "f8", "f8", "out c16[,]")
def to_links(
    gains: np.ndarray,
    scales: np.ndarray,
    middles: np.ndarray,
    variance: float,
    jitter: float,
    unseen: float,
    links: np.ndarray,
) -> float:
    """Fills in the gains of the groups' reflections and of the direct path. Returns a group's mean squared error.

    That is the signs' `variance`, the share of them that was `unseen`, and what phase jitter does, whose variance in
    one gain is `jitter`. Jitter turns the direct path, which looks like gains at right angles to it, so that part is
    shrunk. The part in phase has no such noise, and shows how large the other should be.
    """
    subcarriers, groups = len(gains), len(scales)
    along, direct, power = zeros(groups, np.complex128), 1e-30, 0.0
    for n in range(subcarriers):
        constant = gains[n, groups].conjugate()
        direct += _power(constant)
        for g in range(groups):
            along[g] += gains[n, g] * constant
    in_phase, quadrature, spread = 0.0, 1e-30, 0.0
    for g in range(groups):
        in_phase, quadrature = in_phase + along[g].real ** 2, quadrature + along[g].imag ** 2
        spread += _power(scales[g]) / groups
    noise = min(jitter * direct**2 * groups, quadrature)
    keep = max(quadrature - noise, min(in_phase, quadrature)) / quadrature
    for n in range(subcarriers):
        constant = np.complex128(gains[n, groups])
        across = constant * 1j * ((1 - keep) / direct)
        for g in range(groups):
            gain = gains[n, g] - complex(across.real * along[g].imag, across.imag * along[g].imag)
            links[n, g] = gain * scales[g]
            constant, power = constant - links[n, g] * middles[g], power + _power(gain)
        links[n, groups] = constant
    errors = keep * noise / direct + power * (unseen + jitter * groups)
    return spread * (variance + errors / (subcarriers * groups))


@entry("c8[,]", "f8[]", "b1[]", "out f4[,]")
def pattern_powers(means: np.ndarray, weights: np.ndarray, wanted: np.ndarray, powers: np.ndarray) -> int:
    """Fills in the powers, less their noise, of kind 0 and then of the wanted kinds that were seen; and how many."""
    count = 0
    for kind in range(len(means)):
        if weights[kind] > 0 and (wanted[kind] or not kind):
            noise = np.float32(1 / weights[kind])
            for n in range(means.shape[1]):
                powers[count, n] = max(_power(means[kind, n]) - noise, np.float32(0))
            count += 1
    return count
