"""Gaussian randomisation, the paper's Algorithm 4, with a candidate in each lane."""

import math

import numpy as np

from controller.kernels.cache import allocating, entry, kernel
from controller.kernels.lanes import (
    LANES,
    Lanes,
    anywhere,
    complex_zeros,
    conj,
    count_from,
    dot,
    every,
    log2,
    maximum,
    minimum,
    multiply_add,
    pick,
    random,
    real_zeros,
    sqrt,
    total,
    where,
)
from controller.kernels.sdr.pairs import scale_pairs
from controller.kernels.slot import multiply

SHORTLIST = 16  # within 0.005 dB of scoring every pair
LEAST_SNR, LEAST_NOISE = 0.01, 1e-9  # between these SNRs, -20 and 90 dB, float32 can rank products of four pairs
DRAWS_PER_BATCH = 4096  # of the random counter


@kernel
def _gaussian(counter: int) -> Lanes:
    """Circular normal numbers by Marsaglia's polar method, up to a scale."""
    point = random(counter)
    while anywhere(dot(point, point) > 0.9999):
        counter += 1
        point = where(dot(point, point) > 0.9999, random(counter), point)
    radius = dot(point, point) + 1e-20
    return point * sqrt((0.0 - log2(radius)) / radius)


@kernel
def _draw(v: np.ndarray, table: np.ndarray, counter: int, normal: np.ndarray, x: np.ndarray) -> None:
    """Fills `x` with the phases of V times a normal vector, against the direct path's, as the surface can take them."""
    for row in range(len(normal)):
        normal[row] = _gaussian(counter + 64 * (row + 1))
    direct, turn = len(x) - 1, every(1e-9 + 0j)
    for row in range(len(normal)):
        turn = multiply_add(v[row, direct], normal[row], turn)
    turn = conj(turn)
    if len(table):  # half are also turned by up to half a state's width, or a rank of 1 would round only one way
        half = every(1 + 0j) + every(1j) * (dot(random(counter), 1 + 0j) * math.tan(math.pi / 2 / len(table)))
        turn = where(count_from(0) > LANES / 2 - 1, turn * half * half, turn)
    for row in range(len(normal)):
        normal[row] = normal[row] * turn
    for m in range(direct):
        value = every(1e-15 + 0j)
        for row in range(len(normal)):
            value = multiply_add(v[row, m], normal[row], value)
        if len(table):
            chosen, furthest = every(table[0]), dot(value, table[0])
            for state in range(1, len(table)):
                reach = dot(value, table[state])
                chosen, furthest = where(reach > furthest, table[state], chosen), maximum(reach, furthest)
            x[m] = chosen
        else:
            x[m] = value * (1.0 / sqrt(dot(value, value) + 1e-36))
    x[direct] = every(1 + 0j)


@kernel
def _score(noise: np.ndarray, many: np.ndarray, one: np.ndarray) -> Lanes:
    """sum_bits, up to a constant, of 16 candidates for one slot with one for the other.

    A candidate is (2, N): what it brings to each pair at the relay, and at the destination.
    """
    bits, product = every(0.0), every(1.0)
    for p in range(len(noise)):
        product *= noise[p] + minimum(many[0, p] + one[0, p], many[1, p] + one[1, p])
        if p % 4 == 3 or p == len(noise) - 1:
            bits, product = bits + log2(product), every(1.0)
    return bits


@kernel
def _take(snrs: np.ndarray, candidate: int, one: np.ndarray) -> None:
    for end in range(2):
        for p in range(one.shape[1]):
            one[end, p] = pick(snrs[candidate // LANES, end, p], candidate % LANES)


@kernel
def _best(noise: np.ndarray, snrs: np.ndarray, one: np.ndarray, scores: np.ndarray) -> tuple[float, int]:
    """Scores all of one slot's candidates with `one` of the other's. Returns as `_highest`."""
    for batch in range(len(snrs)):
        scores[batch] = _score(noise, snrs[batch], one)
    return _highest(scores)


@kernel
def _highest(scores: np.ndarray) -> tuple[float, int]:
    """The highest score, and its candidate."""
    highest, batches = scores[0], every(0.0)
    for batch in range(1, len(scores)):
        better = scores[batch] > highest
        highest, batches = where(better, scores[batch], highest), where(better, batch, batches)
    best = 0
    for lane in range(1, LANES):
        if pick(highest, lane) > pick(highest, best):
            best = lane
    return pick(highest, best), int(pick(batches, best)) * LANES + best


@allocating
def choose_pair(noise: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[int, int]:
    """The best pair of candidates, from each slot's (batches, 2, N) SNRs, without forming every pair.

    The first slot's candidates are ranked with the mean of the second's. Each on the shortlist is given its best
    partner, and the best partner of all then has its pick of the first slot's.
    """
    batches, _, count = first.shape
    one, ranking, scores = np.empty((2, count), np.float32), real_zeros(batches), real_zeros(batches)
    for p in range(count):
        mean = every(0.0)
        for batch in range(batches):
            mean += second[batch, 1, p]
        one[0, p], one[1, p] = 0, total(mean) / (batches * LANES)
    _best(noise, first, one, ranking)
    record, partner = -np.inf, 0
    for _ in range(SHORTLIST):
        listed = _highest(ranking)[1]
        ranking[listed // LANES] = where(count_from(0) == listed % LANES, -1e30, ranking[listed // LANES])
        _take(first, listed, one)
        score, candidate = _best(noise, second, one, scores)
        if score > record:
            record, partner = score, candidate
    _take(second, partner, one)
    return _best(noise, first, one, scores)[1], partner


@entry("c8[,]", "c8[,]", "c8[,]", "c8[,]", "f8[,]", "i8[]", "c8[,,]", "i8[]", "c16[]", "i8", "i8", "out c16[,]")
def randomise(
    first_basis: np.ndarray,
    first_mix: np.ndarray,
    second_basis: np.ndarray,
    second_mix: np.ndarray,
    peaks: np.ndarray,
    matching: np.ndarray,
    v: np.ndarray,
    ranks: np.ndarray,
    table: np.ndarray,
    batches: int,
    seed: int,
    reflection: np.ndarray,
) -> None:
    """Fills `reflection` with the best pair of 16 * `batches` candidates a slot. An empty `table` means none.

    The arrays before it are as for `relax`.
    """
    count, elements = len(matching), reflection.shape[1]
    scaled, noise, states = np.empty((4, count)), np.empty(count, np.float32), np.empty(len(table), np.complex64)
    scale_pairs(peaks, matching, LEAST_SNR, scaled)
    for p in range(count):
        noise[p] = max(scaled[0, p], LEAST_NOISE)
    for state in range(len(table)):
        states[state] = table[state]
    snrs = real_zeros(4 * batches * count).reshape((2, batches, 2, count))
    x, normal, counter = complex_zeros(elements + 1), complex_zeros(v.shape[1]), seed * 1_000_003
    for slot in range(2):
        basis, mix = (second_basis, second_mix) if slot else (first_basis, first_mix)
        taps, field = complex_zeros(len(basis)), complex_zeros(mix.shape[1])
        for batch in range(batches):
            _draw(v[slot], states, counter + (2 * batch + slot) * DRAWS_PER_BATCH, normal[: ranks[slot]], x)
            multiply(basis, x, taps)
            multiply(mix.T, taps, field)
            for link in range(slot, slot + 2 * len(field) // count, 2):
                for p in range(count):
                    heard = field[matching[p] if slot else link // 2 * count + p]
                    snrs[slot, batch, min(link, 1), p] = dot(heard, heard) * scaled[1 + link, p]
    chosen = choose_pair(noise, snrs[0], snrs[1])
    for slot in range(2):
        batch = chosen[slot] // LANES
        _draw(v[slot], states, counter + (2 * batch + slot) * DRAWS_PER_BATCH, normal[: ranks[slot]], x)
        for m in range(elements):
            value = pick(x[m], chosen[slot] % LANES)
            real, imaginary = np.float64(value.real), np.float64(value.imag)
            length = math.sqrt(real * real + imaginary * imaginary)
            reflection[slot, m] = complex(real / length, imaginary / length) if length else 1
            for state in range(len(table)):
                if states[state] == value:
                    reflection[slot, m] = table[state]
