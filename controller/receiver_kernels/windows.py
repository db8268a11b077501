"""From samples of a repeating pilot to each window's response. Samples come as I, Q, I, Q and so on."""

import math

import numpy as np

from controller.kernels.arrays import empty, view
from controller.kernels.cache import entry, kernel


@kernel
def _energy(parts: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(len(parts)):
        total += parts[i] * parts[i]
    return float(total)


@kernel
def _product(before: np.ndarray, after: np.ndarray) -> complex:
    """The sum of conj(before) * after."""
    real, imaginary = np.float32(0), np.float32(0)
    for i in range(len(before) // 2):
        real += before[2 * i] * after[2 * i] + before[2 * i + 1] * after[2 * i + 1]
        imaginary += before[2 * i] * after[2 * i + 1] - before[2 * i + 1] * after[2 * i]
    return complex(real, imaginary)


@kernel
def _unit(radians: float) -> complex:
    return complex(math.cos(radians), math.sin(radians))


@kernel
def _sum_symbols(parts: np.ndarray, weights: np.ndarray, turn: float, first: int, last: int, total: np.ndarray) -> None:
    """The weighted sum of a window's symbols from `first` up to `last`, each turned back by `turn` radians more."""
    width, step = len(total), _unit(-turn)
    factor = _unit(-turn * first) if first else 1 + 0j
    for i in range(width):
        total[i] = 0
    for k in range(first, last):
        real, imaginary = np.float32(factor.real * weights[k]), np.float32(factor.imag * weights[k])
        symbol = parts[k * width : (k + 1) * width]
        for i in range(width // 2):
            total[2 * i] += real * symbol[2 * i] - imaginary * symbol[2 * i + 1]
            total[2 * i + 1] += real * symbol[2 * i + 1] + imaginary * symbol[2 * i]
        factor *= step


@entry("f4[]", "i8", "i8", "out f8[]", "out c16[]")
def block_sums(parts: np.ndarray, block: int, lag: int, energies: np.ndarray, products: np.ndarray) -> None:
    """Each block's energy, and its product with the block `lag` blocks later."""
    width = 2 * block
    for b in range(len(energies)):
        own = parts[b * width : (b + 1) * width]
        energies[b] = _energy(own)
        if b < len(products):
            products[b] = _product(own, parts[(b + lag) * width : (b + lag + 1) * width])


@entry("f4[]", "i8", "f8", "f8")
def steady_peak(parts: np.ndarray, size: int, allowed: float, share: float) -> float:
    """The largest I or Q that two pairs of successive symbols reach, among pairs that repeat each other.

    They do if they differ, at the best phase, by no more than `allowed` in energy plus `share` of their own. One pair
    is not enough, since the edges of two bursts can pass for it.
    """
    width, largest, second, last_peak = 2 * size, 0.0, 0.0, 0.0
    bits = view(parts, np.int32)  # the order of magnitudes is that of their bits, and integer maxima vectorise
    scratch = empty(1, np.int32)
    for k in range(len(parts) // width):
        own, most = bits[k * width : (k + 1) * width], np.int32(0)
        for i in range(width):
            most = max(most, np.int32(own[i] & 0x7FFFFFFF))
        scratch[0] = most
        peak = float(view(scratch, np.float32)[0])
        both = min(peak, last_peak)
        if both > second:
            before, after = parts[(k - 1) * width : k * width], parts[k * width : (k + 1) * width]
            energy = _energy(before) + _energy(after)
            if energy - 2 * abs(_product(before, after)) <= allowed + share * energy:
                second = min(both, largest)
                largest = max(both, largest)
        last_peak = peak
    return second


@entry("f4[]", "i8[]", "i8", "f8", "f8", "f8", "out f8[,]", "out f8[]")
def weigh_symbols(
    parts: np.ndarray,
    starts: np.ndarray,
    size: int,
    noise: float,
    limit: float,
    distortion: float,
    weights: np.ndarray,
    variances: np.ndarray,
) -> tuple[float, float, float]:
    """Fills in each symbol's weight, and the noise of each window's weighted mean over that of one clean symbol.

    `noise` is a symbol's energy of noise. A symbol's own is half its squared difference from the neighbour that is
    more like it. Up to `limit` times the noise plus `distortion` times the energy that repeats, it
    is clean, with the full weight. Returns the phase from
    one symbol to the next, the clean symbols' noise over `noise`, and the share of the weight that was lost.
    """
    count, symbols = weights.shape
    width = 2 * size
    energies, products = empty((count, symbols), np.float64), empty((count, symbols), np.complex128)
    rough = 0j
    for p in range(count):
        window = parts[2 * starts[p] :]
        for k in range(symbols):
            own = window[k * width : (k + 1) * width]
            energies[p, k] = _energy(own) + 1e-30
            if k:
                products[p, k] = _product(window[(k - 1) * width : k * width], own)
                likeness = products[p, k] * (1 / (energies[p, k - 1] + energies[p, k]))
                rough += likeness * (likeness.real**2 + likeness.imag**2)  # however loud, a burst has little say
    back = _unit(-math.atan2(rough.imag, rough.real))

    fine, scatter, pairs, lost = rough * 1e-30, 0.0, 0, 0.0
    for p in range(count):
        total, spread, before = 0.0, 0.0, (math.inf, 0.0)
        for k in range(symbols):
            after = (math.inf, 0.0)
            if k + 1 < symbols:
                repeated = (products[p, k + 1] * back).real
                differing = (energies[p, k] + energies[p, k + 1]) / 2 - repeated
                after = (differing / (limit * noise + distortion * max(repeated, 0)), differing)
                if after[0] <= 1:
                    fine, scatter, pairs = fine + products[p, k + 1], scatter + differing, pairs + 1
            excess, own_noise = before if before[0] < after[0] else after
            if excess <= 1:
                weights[p, k], spread = 1.0, spread + 1
            else:
                weights[p, k] = 0.5 / excess**2 + 1e-15
                spread, lost = spread + weights[p, k] ** 2 * own_noise / noise, lost + 1 - 1 / excess**2
            total, before = total + weights[p, k], after
        variances[p] = spread / total**2
    return math.atan2(fine.imag, fine.real), scatter / noise / pairs if pairs else 1.0, lost / weights.size


@kernel
def _transform(planes: np.ndarray) -> None:
    """The FFT of each column of (2, size, P) real and imaginary parts, in place, from rows in bit-reversed order."""
    size, half = planes.shape[1], 1
    while half < size:
        step, twiddle = _unit(-math.pi / half), 1 + 0j
        for j in range(half):
            cosine, sine = np.float32(twiddle.real), np.float32(twiddle.imag)
            for i in range(j, size, 2 * half):
                a_re, a_im, b_re, b_im = planes[0, i], planes[1, i], planes[0, i + half], planes[1, i + half]
                for p in range(len(a_re)):
                    real, imaginary = b_re[p] * cosine - b_im[p] * sine, b_re[p] * sine + b_im[p] * cosine
                    a_re[p], b_re[p] = a_re[p] + real, a_re[p] - real
                    a_im[p], b_im[p] = a_im[p] + imaginary, a_im[p] - imaginary
            twiddle *= step
        half *= 2


@entry("f4[]", "i8[]", "f8[,]", "f8", "out f4[,,]")
def window_spectra(
    parts: np.ndarray, starts: np.ndarray, weights: np.ndarray, turn: float, planes: np.ndarray
) -> float:
    """Fills in the (2, size, P) FFT / size of the weighted mean of each window's symbols, less `turn` a symbol.

    First the phase between sums of ever more symbols measures `turn` ever more finely. Returns what it found.
    """
    count, symbols = weights.shape
    size = planes.shape[1]
    one, other = empty(2 * size, np.float32), empty(2 * size, np.float32)
    for shift in (7, 5, 3, 1):
        group, product, lever, pairs = symbols >> shift, 0j, 0.0, 0.0
        if group < 2:
            continue
        for p in range(count):
            last_total, last_middle = 0.0, 0.0
            for first in range(0, symbols - group + 1, group):
                one, other = other, one
                _sum_symbols(parts[2 * starts[p] :], weights[p], turn, first, first + group, other)
                total, middle = 0.0, 0.0
                for k in range(first, first + group):
                    total, middle = total + weights[p, k], middle + k * weights[p, k]
                middle /= total
                if min(total, last_total) >= 1:  # a sum without one clean symbol has the phase of a burst
                    product += _product(one, other)
                    lever, pairs = lever + total * last_total * (middle - last_middle), pairs + total * last_total
                last_total, last_middle = total, middle
        if lever > pairs * group / 2:  # otherwise the clean symbols lie closer together than the last round's did
            turn += math.atan2(product.imag, product.real) * pairs / lever

    rows, step, factor = empty(size, np.uint64), _unit(-turn / size), 1 / size + 0j
    rows[0] = 0
    for i in range(size):
        rows[i] = np.int64(rows[i >> 1]) >> 1 | (i & 1) * (size >> 1)
        one[2 * i], one[2 * i + 1], factor = factor.real, factor.imag, factor * step
    for p in range(count):
        _sum_symbols(parts[2 * starts[p] :], weights[p], turn, np.int64(0), symbols, other)
        total = 0.0
        for k in range(symbols):
            total += weights[p, k]
        scale = np.float32(1 / total)
        for i in range(size):
            planes[0, rows[i], p] = scale * (other[2 * i] * one[2 * i] - other[2 * i + 1] * one[2 * i + 1])
            planes[1, rows[i], p] = scale * (other[2 * i] * one[2 * i + 1] + other[2 * i + 1] * one[2 * i])
    _transform(planes)
    return turn


@entry("f4[,,]", "f8[]", "i8[]", "c16[]", "i8", "i8")
def whole_bins(
    planes: np.ndarray, variances: np.ndarray, bins: np.ndarray, pilot: np.ndarray, low: int, high: int
) -> int:
    """The shift in bins, from `low` to `high`, that puts most power in the band and best matches the pilot's phases."""
    _, size, count = planes.shape
    real, imaginary, match = planes[0], planes[1], empty((4, count), np.float32)
    weights, powers = match[2], empty(size, np.float64)
    for p in range(count):
        weights[p] = 1 / variances[p] ** 2
    for i in range(size):
        total = np.float32(0)
        for p in range(count):
            total += weights[p] * (real[i, p] * real[i, p] + imaginary[i, p] * imaginary[i, p])
        powers[i] = total
    best, best_score = low, -1.0
    for shift in range(low, high + 1):
        score = 0.0
        for p in range(count):
            match[0, p] = match[1, p] = 0
        for n in range(len(bins)):
            i, j = (bins[n] + shift) & (size - 1), (bins[n] + shift + 1) & (size - 1)
            score += powers[i]
            if n + 1 < len(bins) and bins[n + 1] == bins[n] + 1:
                expected = np.complex64(pilot[n] * pilot[n + 1].conjugate())
                for p in range(count):
                    step_re = real[j, p] * real[i, p] + imaginary[j, p] * imaginary[i, p]
                    step_im = imaginary[j, p] * real[i, p] - real[j, p] * imaginary[i, p]
                    match[0, p] += step_re * expected.real - step_im * expected.imag
                    match[1, p] += step_re * expected.imag + step_im * expected.real
        for p in range(count):
            score += weights[p] * math.sqrt(np.float64(match[0, p]) ** 2 + np.float64(match[1, p]) ** 2)
        if score > best_score:
            best, best_score = shift, score
    return best


@entry("f4[,,]", "i8[]", "i8", "c16[]", "f8[]", "i8[]", "f8", "f8", "out c8[,]")
def pick_subcarriers(
    planes: np.ndarray,
    bins: np.ndarray,
    shift: int,
    pilot: np.ndarray,
    noise_powers: np.ndarray,
    starts: np.ndarray,
    offset: float,
    drift: float,
    responses: np.ndarray,
) -> None:
    """Fills in the used bins over the pilot and the noise's root, as if each window had begun at sample 0."""
    _, size, count = planes.shape
    ramps = empty((4, count), np.float32)
    real, imaginary, step_re, step_im = ramps[0], ramps[1], ramps[2], ramps[3]
    for p in range(count):
        turns = starts[p] * (1 + drift) / size
        first = offset * starts[p] + bins[0] * turns
        ramp, step = _unit(2 * math.pi * (np.rint(first) - first)), _unit(2 * math.pi * (np.rint(turns) - turns))
        real[p], imaginary[p], step_re[p], step_im[p] = ramp.real, ramp.imag, step.real, step.imag
    for n in range(len(bins)):
        for _ in range(bins[n] - bins[n - 1] if n else 0):
            for p in range(count):
                turned = real[p] * step_re[p] - imaginary[p] * step_im[p]
                real[p], imaginary[p] = turned, real[p] * step_im[p] + imaginary[p] * step_re[p]
        i, factor = (bins[n] + shift) & (size - 1), np.complex64(pilot[n].conjugate() * noise_powers[n] ** -0.5)
        for p in range(count):
            responses[p, n] = complex(planes[0, i, p], planes[1, i, p]) * complex(real[p], imaginary[p]) * factor
