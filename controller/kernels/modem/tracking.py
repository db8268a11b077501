"""Following a channel by soft decisions."""

import math

import numpy as np

from controller.kernels.cache import entry, kernel
from controller.kernels.modem.cells import power, soften
from controller.kernels.modem.grades import GAIN_INFORMATION, PRECISION


@kernel
def _divide(
    heard: np.ndarray, channel: np.ndarray, grades: np.ndarray, values: np.ndarray, inverses: np.ndarray
) -> tuple[np.float32, int]:
    """Equalises one symbol, and notes 1 / |h|^2. Returns the sum of |h|^2, and how many cells are not erased."""
    energy, used = np.float32(1e-12), 0
    for n in range(len(channel)):
        energy += power(channel[n])
        used += grades[n] > 0
        inverses[n] = np.float32(1) / (power(channel[n]) + np.float32(1e-12))
        values[n] = heard[n] * channel[n].conjugate() * inverses[n]
    return energy, used


@kernel
def _score(
    values: np.ndarray,
    means: np.ndarray,
    doubts: np.ndarray,
    grades: np.ndarray,
    facts: np.ndarray,
    scores: np.ndarray,
    informations: np.ndarray,
) -> tuple[np.complex64, np.float32, np.float32]:
    """The slope of the log likelihood in each subcarrier's relative gain, and its mean curvature.

    Returns their sums, and that of the squared errors over the noise.
    """
    score, information, misfit = np.complex64(0), np.float32(1e-9), np.float32(0)
    for n in range(len(values)):
        error, precision = values[n] - means[n], facts[PRECISION, grades[n]]
        informations[n] = facts[GAIN_INFORMATION, grades[n]]
        scores[n] = (error * means[n].conjugate() - doubts[n]) * precision
        score += scores[n]
        information += informations[n]
        misfit += power(error) * precision
    return score, information, misfit


@kernel
def _follow_own(
    channel: np.ndarray,
    inverses: np.ndarray,
    scores: np.ndarray,
    informations: np.ndarray,
    common: complex,
    trust: float,
    variances: np.ndarray,
    following: np.ndarray,
) -> np.float32:
    """A Kalman filter for each subcarrier alone, on what a `common` change of gain leaves of its score.

    `scores` become what is then left, in the channel itself. Returns a typical subcarrier's information on that.
    """
    weights, squares = np.float32(1e-20), np.float32(0)
    for n in range(len(channel)):
        weight = informations[n] * inverses[n] * trust
        score = (scores[n] - common * informations[n]) * channel[n] * (inverses[n] * trust)
        variance = variances[n] / (np.float32(1) + variances[n] * weight)
        variances[n] = variance
        following[n] = channel[n] + score * variance
        scores[n] = score * (np.float32(1) - variance * weight)
        weights += weight
        squares += weight * weight
    return squares / weights


@kernel
def _follow_shape(
    channel: np.ndarray, scores: np.ndarray, information: float, basis: np.ndarray, variances: np.ndarray
) -> None:
    """A scalar Kalman filter for each smooth shape. The channel, the scores and the shapes are I and Q in turn."""
    for k in range(len(variances)):
        variances[k] /= 1 + variances[k] * information
    for k in range(len(basis)):
        shape, score = basis[k], np.float32(0)
        for i in range(len(shape)):
            score += shape[i] * scores[i]
        step = np.float32(variances[k // 2]) * score
        for i in range(len(shape)):
            channel[i] += step * shape[i]


@entry(
    *("complex64[,]", "out uint8[,]", "float32[,,,]", "float32[,]", "float32[,]", "float64[]"),
    *("float64", "float64", "out float64[]", "out float64[]", "out float32[]", "out complex64[,]", "out float64[]"),
    *("out complex64[,]", "out float32[,]"),
)
def follow(
    heard: np.ndarray,
    grades: np.ndarray,
    table: np.ndarray,
    facts: np.ndarray,
    basis: np.ndarray,
    shape_steps: np.ndarray,
    walk: float,
    flutter: float,
    carrier: np.ndarray,
    shape_variances: np.ndarray,
    own_variances: np.ndarray,
    channels: np.ndarray,
    costs: np.ndarray,
    work: np.ndarray,
    real_work: np.ndarray,
) -> None:
    """Predicts each of (S, N) `channels` from the symbols before it. channels[0] is given, and there is one to spare.

    `carrier` is the spin in radians a symbol, the variance of the phase, its covariance with the spin, the spin's
    variance, and that of the gain. `work` is (3, N), and so is `real_work`.
    """
    values, means, scores = work[0], work[1], work[2]
    doubts, inverses, informations = real_work[0], real_work[1], real_work[2]
    spin, phase_variance, covariance, spin_variance = carrier[0], carrier[1], carrier[2], carrier[3]
    gain_variance = carrier[4]
    for s in range(len(heard)):
        channel, following, grade = channels[s], channels[s + 1], grades[s]
        energy, used = _divide(heard[s], channel, grade, values, inverses)
        cost, _ = soften(values, grade, table, facts, means, doubts)
        costs[s] = cost + used * math.log(energy)  # of what was heard, and not of the equalised values
        score, information, misfit = _score(values, means, doubts, grade, facts, scores, informations)
        trust = 1 / max(1.0, misfit / (2 * len(channel)))

        # What the symbol says of the common gain and phase.
        change = score * (np.float32(1) / information)
        noise = 0.5 / (trust * information) + flutter
        gain = gain_variance / (gain_variance + noise) * change.real
        gain_variance *= noise / (gain_variance + noise)
        total = phase_variance + noise
        spin += covariance / total * change.imag
        turn = phase_variance / total * change.imag + spin
        spin_variance -= covariance * covariance / total
        covariance *= noise / total
        phase_variance *= noise / total
        phase_variance += 2 * covariance + spin_variance + walk
        covariance += spin_variance
        gain_variance += walk / 16

        # What is left speaks of each subcarrier alone, and of the smooth shapes.
        common = np.complex64(change * (1 - 0.5 / (trust * information * noise)) + gain * (1 - flutter / noise))
        weight = _follow_own(
            channel, inverses, scores, informations, common, np.float32(trust), own_variances, following
        )
        _follow_shape(following.view(np.float32), scores.view(np.float32), weight, basis, shape_variances)
        for k in range(len(shape_steps)):
            shape_variances[k] += shape_steps[k]
        factor = np.complex64(complex(math.cos(turn), math.sin(turn)) * (1 + min(max(gain, -0.2), 0.2)))
        for n in range(len(channel)):
            following[n] *= factor
    carrier[0] = spin
