"""What a noisy value says of the point that was sent, in exact tables.

A cell is one subcarrier of one symbol. Its grade is its SINR to the nearest dB, counted from LOWEST_DB; grade 0 is an
erasure. The tables have a row for each grade, along which one axis of the value runs in POINTS steps.
"""

from functools import cache
from types import ModuleType

import numpy as np

from controller.modem.ldpc import UNITS_PER_NAT
from controller.ofdm import qam

WIDTHS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
LOWEST_DB, HIGHEST_DB = -16, 36  # 256-QAM makes no errors at the highest
POINTS = 1024  # a step is then a fortieth of the distance between the points of 256-QAM
SUREST_NATS = 24  # no cell is trusted further, since real noise has heavier tails than Gaussian noise
GRADES_DB = np.arange(LOWEST_DB, HIGHEST_DB + 1)
PRECISIONS = (10 ** (GRADES_DB / 10) * (GRADES_DB > LOWEST_DB)).astype(np.float32)
_SIGMAS = np.sqrt(0.5 * 10 ** (-GRADES_DB / 10))[:, None]  # of the noise on one axis
SCALES = (POINTS / 2 / (1.2 + 4 * _SIGMAS[:, 0])).astype(np.float32)  # steps per unit, out to 4 sigmas past any point
_AXIS = (np.arange(POINTS) + 0.5 - POINTS / 2) / SCALES[:, None]


def grade(sinr: np.ndarray) -> np.ndarray:
    """uint8 grades of linear SINRs."""
    decibels = 10 * np.log10(np.maximum(sinr, PRECISIONS[1] / 2, dtype=np.float32))
    return np.minimum(decibels + (0.5 - LOWEST_DB), HIGHEST_DB - LOWEST_DB).astype(np.uint8)


class Constellation:
    """Gray-coded, of unit mean power. A point's label has its first bit lowest, and the bits of I before those of Q."""

    def __init__(self, width: int) -> None:
        self.width = width
        labels = np.arange(2**width)[:, None] >> np.arange(width) & 1
        points = qam.to_symbols(labels, width)[:, 0] if width > 1 else np.array([-1, 1])
        self.points = points.astype(np.complex64)
        half = max(width // 2, 1)
        levels = points[: 2**half].real
        axes = [_Axis(levels)] if width > 1 else [_Axis(levels), _Axis(np.zeros(1))]
        i, q = axes[0], axes[-1]

        self.table = np.array([axis.table for axis in axes], np.float32)
        """(1 or 2 axes, grades, POINTS, 3): the mean and the variance of the level sent, and -log of the density."""
        self.table[:, 0] = 0
        self.entropies = (i.mean(i.table[..., 2]) + q.mean(q.table[..., 2])) * (PRECISIONS > 0)
        """(grades,) a cell's mean cost."""
        self.shift_information = ((i.mean(i.slope**2) + q.mean(q.slope**2)) / 4 * (PRECISIONS > 0)).astype(np.float32)
        """(grades,) Fisher's information on something added to the value. It would be the SINR for a known point."""
        of_phase = i.mean(_AXIS**2) * q.mean(q.slope**2) + q.mean(_AXIS**2) * i.mean(i.slope**2) - 2
        of_gain = sum(axis.mean((_AXIS * axis.slope - 1) ** 2) for axis in (i, q))
        blind = np.clip((of_phase + of_gain) / 4, 0, None)
        self.gain_information = np.minimum(blind, PRECISIONS).astype(np.float32)
        """(grades,) the same, on a factor of the value."""

        ones = labels[: 2**half, :half].astype(float)
        chances = i.posterior @ ones
        llrs = np.log((i.posterior @ (1 - ones) + 1e-30) / (chances + 1e-30))
        llrs[0] = 0
        self._llrs = np.rint(UNITS_PER_NAT * np.clip(llrs, -SUREST_NATS, SUREST_NATS)).astype(np.int16)
        doubt = chances * np.logaddexp(0, llrs) + (1 - chances) * np.logaddexp(0, -llrs)
        self.capacities = width * (1 - i.mean(doubt.mean(axis=2)) / np.log(2))
        """(grades,) the bits that a cell carries to a decoder that takes them one by one."""

    @staticmethod
    @cache
    def kernels() -> ModuleType:
        from controller.kernels.modem import tracking

        return tracking

    def soften(self, values: np.ndarray, grades: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (S, N) mean and variance of the points sent, and each symbol's -log likelihood."""
        means, doubts, costs = np.empty_like(values), np.empty(values.shape, np.float32), np.empty(len(values))
        self.kernels().soften(values, grades, self.table, SCALES, means, doubts, costs)
        return means, doubts, costs

    def llrs(self, values: np.ndarray, sinr: np.ndarray) -> np.ndarray:
        """The log-likelihood ratios of all bits of equalised values, in the decoder's units and in one row."""
        grades = grade(sinr).ravel().astype(np.intp)
        scaled = values.ravel() * SCALES.take(grades)
        axes = scaled.view(np.float32) if self.width > 1 else scaled.real
        places = np.clip(axes + POINTS // 2, 0, POINTS - 1).astype(np.intp)
        places += np.repeat(grades * POINTS, min(self.width, 2))
        return self._llrs.reshape(-1, self._llrs.shape[2]).take(places, axis=0).ravel()


class _Axis:
    """Equally likely levels in Gaussian noise, at every grade and step."""

    def __init__(self, levels: np.ndarray) -> None:
        exponents = -0.5 * ((_AXIS[..., None] - levels) / _SIGMAS[..., None]) ** 2
        nearest = exponents.max(axis=2)
        likelihoods = np.exp(np.maximum(exponents - nearest[..., None], -60))
        total = likelihoods.sum(axis=2)
        self.posterior = likelihoods / total[..., None]
        means = self.posterior @ levels
        self.slope = (_AXIS - means) / _SIGMAS**2
        self._density = np.exp(np.maximum(nearest, -60)) * total
        costs = np.minimum(-nearest, SUREST_NATS / 2) - np.log(total / _SIGMAS)
        self.table = np.stack([means, np.maximum(self.posterior @ levels**2 - means**2, 0), costs], axis=2)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=1, weights=self._density)


@cache
def constellation(modulation: str) -> Constellation:
    return Constellation(WIDTHS[modulation])
