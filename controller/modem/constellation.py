"""What a noisy value says of the point that was sent, in exact tables. `kernels.modem.grades` gives their axes."""

from functools import cache

import numpy as np

from controller.kernels.modem import grades as rows
from controller.kernels.modem.grades import GRADES, HIGHEST_DB, LOWEST_DB, POINTS
from controller.modem.compiled import kernels
from controller.modem.ldpc import UNITS_PER_NAT
from controller.ofdm import qam

WIDTHS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
AXIS_BITS = 4  # the room for one axis' ratios, which are then fetched as one 64-bit word
SUREST_NATS = 24  # no cell is trusted further, since real noise has heavier tails than Gaussian noise
GRADES_DB = np.arange(LOWEST_DB, HIGHEST_DB + 1)
_SIGMAS = np.sqrt(0.5 * 10 ** (-GRADES_DB / 10))[:, None]  # of the noise on one axis
_SCALES = POINTS / 2 / (1.2 + 4 * _SIGMAS)  # out to 4 sigmas past any point
_AXIS = (np.arange(POINTS) + 0.5 - POINTS / 2) / _SCALES


def grade(sinr: np.ndarray) -> np.ndarray:
    """uint8 grades of linear SINRs."""
    grades = np.empty(sinr.shape, np.uint8)
    kernels().cells.grade_all(sinr.astype(np.float32, copy=False).ravel(), grades.ravel())
    return grades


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

        self.facts = facts = np.zeros((5, GRADES), np.float32)
        """(5, grades), with the rows that `kernels.modem.grades` names."""
        facts[rows.PRECISION] = 10 ** (GRADES_DB / 10)
        facts[rows.ENTROPY] = i.mean(i.table[..., 2]) + q.mean(q.table[..., 2])
        facts[rows.SHIFT_INFORMATION] = (i.mean(i.slope**2) + q.mean(q.slope**2)) / 4
        of_phase = i.mean(_AXIS**2) * q.mean(q.slope**2) + q.mean(_AXIS**2) * i.mean(i.slope**2) - 2
        of_gain = i.mean((_AXIS * i.slope - 1) ** 2) + q.mean((_AXIS * q.slope - 1) ** 2)
        facts[rows.GAIN_INFORMATION] = np.clip((of_phase + of_gain) / 4, 0, facts[rows.PRECISION])
        facts[:, 0] = 0
        facts[rows.SCALE] = _SCALES[:, 0]

        ones = labels[: 2**half, :half].astype(float)
        chances = i.posterior @ ones
        llrs = np.log((i.posterior @ (1 - ones) + 1e-30) / (chances + 1e-30))
        llrs[0] = 0
        units = np.zeros((GRADES, POINTS, AXIS_BITS), np.int16)
        units[..., :half] = np.rint(UNITS_PER_NAT * np.clip(llrs, -SUREST_NATS, SUREST_NATS))
        self._llrs = units.view(np.uint64)[..., 0].copy()
        doubt = chances * np.logaddexp(0, llrs) + (1 - chances) * np.logaddexp(0, -llrs)
        self.capacities = width * (1 - i.mean(doubt.mean(axis=2)) / np.log(2))
        """(grades,) the bits that a cell carries to a decoder that takes them one by one."""

    def llrs(self, values: np.ndarray, sinr: np.ndarray) -> np.ndarray:
        """(cells, 2, AXIS_BITS) log-likelihood ratios of the bits of I and of Q, in the decoder's units."""
        found = np.empty((values.size, 2), np.uint64)
        kernels().cells.look_up(values.ravel(), grade(sinr).ravel(), self.facts, self._llrs, found)
        return found.view(np.int16).reshape(-1, 2, AXIS_BITS)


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
