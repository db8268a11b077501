"""From a tracked channel to the values and SINRs that the decoder gets. Arrays are (S, N), of a whole frame."""

import math

import numpy as np

from controller.kernels.cache import entry, kernel
from controller.kernels.modem.cells import grade_of, power, soften
from controller.kernels.modem.grades import GAIN_INFORMATION, PRECISION, SHIFT_INFORMATION

SWEEPS = 8  # of Gauss and Seidel's method. The intruders are nearly orthogonal, or else alike and so interchangeable.
PRIOR_SYMBOLS = 12  # the first guess of a subcarrier's noise counts as so many symbols
DAMAGE_STEP_DB, MOST_DAMAGE_DB = 3, 21  # how much worse than the others a symbol may be found to be
WRECKED_NATS = 1.5  # a cell: a symbol that is so great a surprise says nothing of its subcarriers' usual noise
DAMAGE_NATS = 3.0  # the evidence that this takes


@kernel
def _weighted_dot(one: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.complex64:
    total = np.complex64(0)
    for n in range(len(weights)):
        total += one[n].conjugate() * other[n] * weights[n]
    return total


@entry(
    *("out complex64[,,]", "out complex64[,]", "complex64[,]", "float32[,]", "int64", "out uint8[,]", "float32[,,,]"),
    *("float32[,]", "float64", "float64[]", "out complex64[,]", "out complex64[]", "out complex128[,]"),
    *("out complex64[]", "out float32[,]"),
)
def equalise(
    planes: np.ndarray,
    channels: np.ndarray,
    known: np.ndarray,
    amplitudes: np.ndarray,
    first: int,
    grades: np.ndarray,
    table: np.ndarray,
    facts: np.ndarray,
    jitter: float,
    priors: np.ndarray,
    values: np.ndarray,
    changes: np.ndarray,
    normal: np.ndarray,
    sent: np.ndarray,
    work: np.ndarray,
) -> None:
    """Divides planes[0] by the channels, and fits two things to the errors of soft decisions, by Fisher's scoring.

    One is each symbol's own gain and phase, of variance `jitter`, which goes into `channels` too. The other is a factor
    for each of three intruders, of variances `priors`: the sender's image, and planes 1 and 2. `grades` are those of
    the data, which starts at symbol `first`. `changes` is (S,) zeros and `normal` (3, 5) zeros; the rest is room.
    """
    doubts, weights, precisions = work[0], work[1], work[2]
    count = len(sent)
    for s in range(len(values)):
        value, amplitude, channel = values[s], amplitudes[s], channels[s]
        for n in range(count):
            inverse = channel[n].conjugate() * (np.float32(1) / (power(channel[n]) * amplitude[n] + np.float32(1e-12)))
            value[n] = planes[0, s, n] * inverse
            planes[1, s, n] *= inverse
            planes[2, s, n] *= inverse
            sent[n] = known[s, n]
        is_data = first <= s < first + len(grades)
        if is_data:
            soften(value, grades[s - first], table, facts, sent, doubts)
        for n in range(count):
            planes[0, s, n] = sent[count - 1 - n].conjugate() * (amplitude[count - 1 - n] / amplitude[n])
        if not is_data:
            continue
        score, information = np.complex64(0), 0.5 / jitter
        for n in range(count):
            grade, error = grades[s - first, n], value[n] - sent[n]
            precisions[n] = facts[PRECISION, grade]
            weights[n] = facts[SHIFT_INFORMATION, grade]
            score += (error * sent[n].conjugate() - doubts[n]) * precisions[n]
            information += facts[GAIN_INFORMATION, grade]
            sent[n] = error
        changes[s] = score * (1 / information)
        for j in range(3):
            normal[j, 3] += _weighted_dot(planes[j, s], sent, precisions)
            for k in range(3):
                normal[j, k] += _weighted_dot(planes[j, s], planes[k, s], weights)

    for sweep in range(3 * SWEEPS):
        j = sweep % 3
        left = normal[j, 3] - normal[j, 4] * (1 / priors[j])
        for k in range(3):
            left -= normal[j, k] * normal[k, 4]
        normal[j, 4] += left * (1 / (normal[j, j].real + 1 / priors[j]))
    image, mirror, spur = np.complex64(normal[0, 4]), np.complex64(normal[1, 4]), np.complex64(normal[2, 4])
    for s in range(len(values)):
        own = np.complex64(1) + changes[s] * np.float32(0.5 / max(math.sqrt(power(changes[s])), 0.5))
        undone = own.conjugate() * (np.float32(1) / power(own))
        for n in range(count):
            intruding = image * planes[0, s, n] + mirror * planes[1, s, n] + spur * planes[2, s, n]
            values[s, n] = (values[s, n] - intruding) * undone
            channels[s, n] *= own


@entry(
    *("out complex64[,]", "out float32[,]", "float32[,,,]", "float32[,]", "out float32[]", "out float32[,]"),
    *("out uint8[]", "out complex64[]", "out float32[,]"),
)
def reweigh(
    values: np.ndarray,
    sinr: np.ndarray,
    table: np.ndarray,
    facts: np.ndarray,
    damages: np.ndarray,
    by_symbol: np.ndarray,
    grades: np.ndarray,
    means: np.ndarray,
    work: np.ndarray,
) -> None:
    """Corrects the data's SINRs by how its values scatter around the points: each symbol's, and each subcarrier's.

    (S,) `damages` are the factors on each symbol's noise. `by_symbol` is (2, S) room, and `work` (2, N) zeros.
    """
    costs, surprises, doubts, misfits = by_symbol[0], by_symbol[1], work[0], work[1]
    counted = PRIOR_SYMBOLS
    for s in range(len(values)):
        for n in range(len(grades)):
            grades[n] = grade_of(sinr[s, n])
        costs[s], usual = soften(values[s], grades, table, facts, means, doubts)
        surprises[s] = costs[s] - usual
        if usual and surprises[s] < WRECKED_NATS * len(grades):
            for n in range(len(grades)):
                misfits[n] += (power(values[s, n] - means[n]) + doubts[n]) * sinr[s, n]
            counted += 1

    # A mean that outliers cannot pull far: if the noise was guessed too low, every symbol is a surprise.
    typical = 0.0
    for _ in range(4):
        total = 0.0
        for s in range(len(values)):
            total += min(surprises[s], 2 * typical + DAMAGE_NATS)
        typical = max(total / len(values), 0.0)

    for s in range(len(values)):
        best, damage = costs[s] - typical - DAMAGE_NATS, 1.0
        for decibels in range(DAMAGE_STEP_DB, MOST_DAMAGE_DB + 1, DAMAGE_STEP_DB):
            if surprises[s] < 2 * typical + DAMAGE_NATS:
                break
            for n in range(len(grades)):
                grade = grade_of(sinr[s, n])
                grades[n] = max(grade - decibels, min(grade, 1))
            cost, _ = soften(values[s], grades, table, facts, means, doubts)
            if cost > best:
                break
            best, damage = cost, 10 ** (decibels / 10)
        damages[s] = damage
        for n in range(len(grades)):
            sinr[s, n] *= np.float32(counted / damage) / (misfits[n] + np.float32(PRIOR_SYMBOLS))
