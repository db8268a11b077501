"""Each variant's `Summary`, with intervals, and the paired difference between any two."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from testbed.experiments.compare.recording import KeptVariant, Sample
from testbed.records.summary import Tally, weights_of

CONFIDENCE = 0.95
_COMPARED = ("delivered_bps", "value", "value_db", "sum_bits")


class Interval(NamedTuple):
    mean: float | None
    half_width: float | None
    rounds: int


def half_width(values: Sequence[float]) -> float | None:
    """Of the confidence interval for the mean of a series in time; None for fewer than two values.

    If neighbours have the correlation r, and it decays geometrically, n values are worth n (1 - r) / (1 + r)
    independent ones. That number takes the place of n in Student's interval. The estimate of r is low by
    (1 + 3 r) / n, which is added back. A negative r is taken as 0, so that chance never narrows the interval.
    """
    if (count := len(values)) < 2:
        return None
    centred = np.asarray(values) - np.mean(values)
    if not (squares := float(centred @ centred)):
        return 0.0
    correlation = float(centred[1:] @ centred[:-1]) / squares
    correlation = float(np.clip(correlation + (1 + 3 * correlation) / count, 0, 1))
    worth = max(count * (1 - correlation) / (1 + correlation), 2)
    return float(stdtrit(worth - 1, (1 + CONFIDENCE) / 2) * np.sqrt(squares / count / (worth - 1)))


class Result:
    """What one variant has given so far. `name` is `delivered_bps`, `value`, `value_db` or `sum_bits`."""

    def __init__(self, variant: KeptVariant) -> None:
        self.variant = variant
        self.tally = Tally(variant.run)
        self._blocks = {name: defaultdict[int, np.ndarray](lambda: np.zeros(2)) for name in _COMPARED}
        """By round, the weight and the weighted sum."""

    def add(self, sample: Sample) -> None:
        if sample.warm_up:
            return
        figures = self.tally.add(sample)
        counted = {}
        if "value" in figures:
            counted = {
                "value_db": self.variant.run.db(sample.value_measured or 0),
                "sum_bits": sample.sum_bits_measured,
            }
        for name, blocks in self._blocks.items():
            if (figure := counted.get(name, figures.get(name))) is not None:
                blocks[sample.round] += weights_of(figures).get(name, 1) * np.array([1, figure])

    def estimate(self, name: str) -> Interval:
        """The mean over its cycles. The interval is from each block's part in the error of that mean."""
        if not (blocks := self._blocks[name]):
            return Interval(None, None, 0)
        weights, totals = np.array(list(blocks.values())).T
        mean = float(totals.sum() / weights.sum())
        return Interval(mean, half_width((totals - mean * weights) / weights.mean()), len(blocks))

    def difference(self, other: "Result", name: str) -> Interval:
        """From the blocks of the same round, which met nearly the same channel."""
        own, others = self._means(name), other._means(name)
        differences = [mean - others[number] for number, mean in own.items() if number in others and other is not self]
        return Interval(float(np.mean(differences)) if differences else None, half_width(differences), len(differences))

    def _means(self, name: str) -> dict[int, float]:
        return {number: total / weight for number, (weight, total) in self._blocks[name].items()}
