"""A sweep's timing: its switches, its start, and the carrier's phase along it."""

import math

import numpy as np

from controller.kernels.arrays import empty, zeros
from controller.kernels.cache import entry, kernel

BANDS = 4
CONTRASTS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, -1, 1], [1, -1, 1, -1]]) / 2


@kernel
def _unit(radians: float) -> complex:
    return complex(math.cos(radians), math.sin(radians))


@kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _even_out(train: np.ndarray, shares: np.ndarray, span: int, least: float, sums: np.ndarray) -> None:
    """Makes pulses count alike, in place: each value over the mean of the `span` around it, less 1.

    Each value is a sum over a share of its blocks. The result has an energy of 1.
    """
    count = len(train)
    sums[0, 0], sums[1, 0] = 0, 1e-9
    for b in range(count):
        sums[0, b + 1], sums[1, b + 1] = sums[0, b] + train[b], sums[1, b] + shares[b]
    mean, energy = 0.0, 1e-30
    for b in range(count):
        low = max(min(b - span // 2, count - span), 0)
        high = min(low + span, count)
        train[b] *= (sums[1, high] - sums[1, low]) / (sums[0, high] - sums[0, low] + least)
        mean += train[b]
    mean /= sums[1, count]
    for b in range(count):
        train[b] -= mean * shares[b]
        energy += train[b] ** 2
    scale = 1 / math.sqrt(energy)
    for b in range(count):
        train[b] *= scale


@kernel
def _lower_quartile(values: np.ndarray) -> float:
    """To a few per cent, by halving the range of its logarithm."""
    low, high = 1e-15, 1e15
    for _ in range(11):
        middle, below = math.sqrt(low * high), 0
        for i in range(len(values)):
            below += values[i] < middle
        low, high = (middle, high) if 4 * below < len(values) else (low, middle)
    return high


@entry("f8[]", "c16[]", "f8", "f8", "f8")
def switch_line(
    energies: np.ndarray, products: np.ndarray, loudness: float, nominal: float, tolerance: float
) -> tuple[float, float]:
    """From `block_sums`: the switches' rate in cycles per block, and the block at which one's pulse is centred.

    Blocks with more energy than `loudness` times the lower quartile are left out.
    """
    lag, loud = len(energies) - len(products), loudness * _lower_quartile(energies)
    count = len(products) - lag + 1
    sums, pooled = zeros((3, count + 1), np.float64), zeros(count, np.complex128)
    before, after, shares, common = sums[0], sums[1], zeros(count, np.float64), 0j
    for b in range(count):
        for i in range(b, b + lag):
            if max(energies[i], energies[i + lag]) <= loud:
                before[b] += energies[i]
                after[b] += energies[i + lag]
                pooled[b] += products[i]
                shares[b] += 1
        likeness = pooled[b] * (1 / (before[b] + after[b] + 1e-30))
        common += likeness * _power(likeness) ** 2
    back = _unit(-math.atan2(common.imag, common.real))
    trains = empty((2, count), np.float64)
    for b in range(count):
        trains[0, b] = max(before[b] + after[b] - 2 * (pooled[b] * back).real, 0)
        trains[1, b] = (math.sqrt(after[b]) - math.sqrt(before[b])) ** 2
    for kind in range(2):
        _even_out(trains[kind], shares, int(2 / nominal + 0.5), 1e-8 * loud + 1e-30, sums)

    spacing = 1 / (4 * count)
    reach = int(tolerance * nominal / spacing) + 2
    rates = 2 * reach + 1
    # Goertzel's recurrence for all the rates at once.
    factors, state = empty(rates, np.float64), zeros((4, rates), np.float64)
    for r in range(rates):
        factors[r] = 2 * math.cos(2 * math.pi * (nominal + (r - reach) * spacing))
    for b in range(count - 1, -1, -1):
        whole, amplitude = trains[0, b], trains[1, b]
        for r in range(rates):
            state[0, r], state[1, r] = whole + factors[r] * state[0, r] - state[1, r], state[0, r]
            state[2, r], state[3, r] = amplitude + factors[r] * state[2, r] - state[3, r], state[2, r]
    strengths, peak = empty(rates, np.float64), 1
    for r in range(rates):
        step = _unit(2 * math.pi * (nominal + (r - reach) * spacing))
        strengths[r] = _power(state[0, r] - state[1, r] * step) + _power(state[2, r] - state[3, r] * step)
        peak = r if 0 < r < rates - 1 and strengths[r] > strengths[peak] else peak
    left, top, right = math.sqrt(strengths[peak - 1]), math.sqrt(strengths[peak]), math.sqrt(strengths[peak + 1])
    between = min(max((right - left) / max(2 * (2 * top - left - right), 1e-30), -0.5), 0.5)
    rate = nominal + (peak - reach + between) * spacing

    step, turned, first, second = _unit(2 * math.pi * rate), 1 + 0j, 0j, 0j
    for b in range(count):
        first, second, turned = first + trains[0, b] * turned, second + trains[1, b] * turned, turned * step
    line = first * _power(first) + second * _power(second)
    return rate, math.atan2(line.imag, line.real) / (2 * math.pi * rate) + lag


@entry("f4[,]", "out f8[,]")
def band_amplitudes(responses: np.ndarray, features: np.ndarray) -> None:
    """Fills in four numbers for each response that no phase or delay changes: contrasts of four bands' amplitudes."""
    subcarriers = responses.shape[1] // 2
    for p in range(len(responses)):
        for f in range(BANDS):
            features[p, f] = 0
        for band in range(BANDS):
            parts, energy = responses[p, band * subcarriers // BANDS * 2 : (band + 1) * subcarriers // BANDS * 2], 0.0
            for i in range(len(parts)):
                energy += parts[i] * parts[i]
            amplitude = math.sqrt(energy)
            for f in range(BANDS):
                features[p, f] += CONTRASTS[f, band] * amplitude


@entry("f8[,]", "b1[]", "i8[]", "i8[]", "f8[,]", "f8", "out f8[]")
def score_starts(
    features: np.ndarray,
    usable: np.ndarray,
    kinds: np.ndarray,
    places: np.ndarray,
    known: np.ndarray,
    noise: float,
    scores: np.ndarray,
) -> tuple[int, float]:
    """Fills in, for each place in the period, the log-likelihood ratio that the first window shows it.

    `kinds` numbers the period's different patterns, and `places` lists where to look. Each window is compared with
    the last one of its kind, at first with that kind's row of `known`, if it is there and not NaN. Against that
    stands the hypothesis that they differ as much as any two neighbouring windows do. `noise` is a feature's variance.
    Returns the best place, and the score of the next best.
    """
    count, period = len(features), len(kinds)
    spread, pairs = zeros(BANDS, np.float64), 0
    for d in range(1, count):
        for other in range(max(d - 3, 0), d):
            if usable[d] and usable[other]:
                pairs += 1
                for f in range(BANDS):
                    spread[f] += (features[d, f] - features[other, f]) ** 2
    last, squares = empty(period, np.int64), empty(BANDS, np.float64)
    best, second = 0, 0.0
    for start in range(period):
        for place in places:
            last[kinds[place]] = -1
        for f in range(BANDS):
            squares[f] = 0
        equal = 0
        for lap in range(-start, count, period):
            for place in places:
                d, kind = lap + place, kinds[place]
                if 0 <= d < count and usable[d]:
                    if last[kind] >= 0 or (kind < len(known) and not math.isnan(known[kind, 0])):
                        equal += 1
                        for f in range(BANDS):
                            earlier = features[last[kind], f] if last[kind] >= 0 else known[kind, f]
                            squares[f] += (features[d, f] - earlier) ** 2
                    last[kind] = d
        scores[start] = 0
        for f in range(BANDS if equal and pairs else 0):
            ratio = max(squares[f] / equal, 2 * noise) / (spread[f] / pairs + 1e-30)
            if ratio < 1:
                scores[start] += equal / 2 * (ratio - 1 - math.log(ratio))
        if start:
            second = max(second, min(scores[start], scores[best]))
            best = start if scores[start] > scores[best] else best
    return best, second


@kernel
def _turn_back(response: np.ndarray, levers: np.ndarray, phase: float, slope: float, turned: np.ndarray) -> None:
    """Takes `phase + slope * levers` radians out of a response. The levers mostly rise in steps of 1."""
    step, factor = _unit(-slope), 0j
    for n in range(len(levers)):
        factor = factor * step if n and levers[n] - levers[n - 1] < 1.5 else _unit(-phase - slope * levers[n])
        turned[n] = response[n] * factor


@kernel
def _compare(one: np.ndarray, other: np.ndarray, levers: np.ndarray, inertia: float) -> tuple[float, float]:
    """The phase and its small slope by which `other` is ahead of `one`."""
    product, moment = 0j, 0j
    for n in range(len(levers)):
        product += one[n].conjugate() * other[n]
        moment += one[n].conjugate() * other[n] * levers[n]
    phase = math.atan2(product.imag, product.real)
    return phase, (moment * _unit(-phase)).imag / inertia


@kernel
def _trend(places: np.ndarray, values: np.ndarray) -> tuple[float, float, float]:
    """The least-squares line's value at place 0 and its slope, and the places' sum of squares about their mean."""
    middle, mean, moment, squares = 0.0, 0.0, 0.0, 1e-30
    for i in range(len(places)):
        middle, mean = middle + places[i] / len(places), mean + values[i] / len(places)
    for i in range(len(places)):
        moment, squares = moment + (places[i] - middle) * values[i], squares + (places[i] - middle) ** 2
    return mean - moment / squares * middle, moment / squares, squares


@kernel
def _update(
    response: np.ndarray, ramp: np.ndarray, turn: complex, gain: float, mean: np.ndarray
) -> tuple[float, float]:
    """Welford's update of a mean by a turned response. Returns the energies of the gap and the response."""
    gaps, energy = np.float32(0), np.float32(0)
    for n in range(len(mean)):
        steady = response[n] * ramp[n] * turn
        gap = steady - mean[n]
        mean[n] += complex(gain * gap.real, gain * gap.imag)
        gaps, energy = gaps + _power(gap), energy + _power(steady)
    return float(gaps), float(energy)


@entry("c8[,]", "f8[]", "b1[]", "i8[]", "i8", "i8[]", "f8", "out c8[,]", "out f8[]")
def average_kinds(
    responses: np.ndarray,
    variances: np.ndarray,
    usable: np.ndarray,
    kinds: np.ndarray,
    start: int,
    bins: np.ndarray,
    noise: float,
    means: np.ndarray,
    totals: np.ndarray,
) -> tuple[float, int, float, float]:
    """Takes out the phase and the delay that the windows of kind 0 show, and averages the windows of each kind.

    The first window shows `kinds[start]`, and `noise` is that of a clean one. Adds to each kind's weighted mean and
    total weight. Returns how many times their noise equal windows differ by, the degrees of freedom of that (0 if
    there are not two references), the mean power, and the variance of the phase that is left.
    """
    count, subcarriers = responses.shape
    references, marks = empty(count, np.int64), 0
    for d in range(count):
        references[marks] = d
        if usable[d] and kinds[(start + d) % len(kinds)] == 0:
            marks += 1
    if marks < 2:
        return 0.0, 0, 0.0, 0.0
    references = references[:marks]
    levers, mean = zeros(subcarriers, np.float64), zeros(subcarriers, np.complex128)
    energy, centre, inertia = 1e-30, 0.0, 1e-30
    for n in range(subcarriers):
        for i in range(marks):
            levers[n] += _power(responses[references[i], n]) / marks
        energy, centre = energy + levers[n], centre + levers[n] * bins[n]
    for n in range(subcarriers):
        inertia += levers[n] * (bins[n] - centre / energy) ** 2
        levers[n] = bins[n] - centre / energy

    # First from each reference to the next, so that no turn is missed; then each against their mean.
    phases, slopes, turned = (
        zeros(marks, np.float64),
        zeros(marks, np.float64),
        empty((marks, subcarriers), np.complex64),
    )
    for i in range(marks):
        spin = phases[i - 1] / (references[i - 1] - references[0]) if i > 2 else 0.0
        if i:
            phases[i], slopes[i] = phases[i - 1] + spin * (references[i] - references[i - 1]), slopes[i - 1]
        _turn_back(responses[references[i]], levers, phases[i], slopes[i], turned[i])
        if i:
            phase, slope = _compare(mean, turned[i], levers, i * inertia)
            phases[i], slopes[i] = phases[i] + phase, slopes[i] + slope
            _turn_back(responses[references[i]], levers, phases[i], slopes[i], turned[i])
        for n in range(subcarriers):
            mean[n] += turned[i, n]
    for i in range(marks):
        phase, slope = _compare(mean, turned[i], levers, marks * inertia)
        phases[i], slopes[i] = phases[i] + phase, slopes[i] + slope

    # The delay drifts steadily, and the phase wanders about a line. Each is followed as far as it exceeds the noise.
    _, drift, leverage = _trend(references, slopes)
    drift *= max(1 - 2 * noise / (inertia * leverage * drift**2 + 1e-30), 0)
    origin, spin, _ = _trend(references, phases)
    wander, jitter = 1e-30, 0.0
    for i in range(marks):
        phases[i] -= origin + spin * references[i]
        wander += phases[i] ** 2 / max(marks - 2, 1)
    for i in range(1, marks - 1):
        share = (references[i] - references[i - 1]) / (references[i + 1] - references[i - 1])
        jitter += (phases[i] - phases[i - 1] - share * (phases[i + 1] - phases[i - 1])) ** 2 / (1.5 * (marks - 2))
    blur = noise / (2 * energy)  # what noise adds to a reference's phase: it counts as far as it is followed
    trust = max(1 - blur / wander, 0)
    jitter = max(jitter - blur, 0) + blur * min(trust**2 + 2 / marks, 1)

    ramp, step = turned[0], turned[1]
    for n in range(subcarriers):
        ramp[n], step[n] = _unit(drift * count / 2 * levers[n]), _unit(-drift * levers[n])
    i, squares, spare, power, used = 0, 0.0, 0, 0.0, 0
    for d in range(count):
        if i < marks - 2 and d > references[i + 1]:
            i += 1
        if usable[d]:
            share = min(max((d - references[i]) / (references[i + 1] - references[i]), 0), 1)
            phase = origin + spin * d + trust * (phases[i] + share * (phases[i + 1] - phases[i]))
            kind, weight = kinds[(start + d) % len(kinds)], 1 / variances[d]
            gain = weight / (totals[kind] + weight)
            change, own = _update(responses[d], ramp, np.complex64(_unit(-phase)), np.float32(gain), means[kind])
            squares, spare = squares + totals[kind] * gain * change, spare + (totals[kind] > 0) * subcarriers
            totals[kind], power, used = totals[kind] + weight, power + own, used + subcarriers
        for n in range(subcarriers):
            ramp[n] *= step[n]
    return squares / spare, spare, power / used, jitter
