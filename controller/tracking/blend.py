"""Learning which of several predictors to believe, from how each did on the estimates that then came.

Every blend of the predictors in thirds is a candidate, so each predictor alone is one too. All are scored on each new
estimate y, and those with the least errors of late are used. For a prediction p, with both at unit power,

    error = 1 - (sum over subcarriers n of |p[n]^H y[n]|)^2

which is the share of y's power that p misses, once each subcarrier has its best phase. An estimate's own noise is new
to every candidate, so the best for the estimates is also the best for the true channel.
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

PARTS = 3
MEMORY = 100  # cycles of evidence
EARLY = 3  # until there are that many, cycle k counts as k^(EARLY - 1): the predictors were still learning in the first


@cache
def candidates(predictors: int) -> np.ndarray:
    """(candidates, predictors) weights that add up to 1. The first and the last are those predictors alone."""
    choices = combinations_with_replacement(range(predictors), PARTS)
    return np.array([np.bincount(choice, minlength=predictors) for choice in choices]) / PARTS


def candidate_errors(predictions: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Each candidate's error, from (predictors, N, X) predictions and an (N, X) estimate."""
    weights = candidates(len(predictions))
    predictions, estimate = predictions.astype(complex), estimate.astype(complex)  # errors differ by as little as 1e-6
    parts = predictions.reshape(len(predictions), -1).view(float)
    powers = np.vecdot(weights @ (parts @ parts.T), weights) * np.vdot(estimate, estimate).real
    overlaps = weights @ np.vecdot(predictions, estimate).view(float)
    return 1 - np.abs(overlaps.view(complex)).sum(axis=1) ** 2 / np.maximum(powers, 1e-30)


class Blend:
    """The mean of the candidates that the evidence cannot tell from the best, by exponential weights.

    A candidate's share falls by e for each standard error by which it trails. Following the leader alone would chase
    luck on a channel whose errors vary much from cycle to cycle.
    """

    def __init__(self, predictors: int) -> None:
        self._candidates = candidates(predictors)
        self._errors = np.zeros(len(self._candidates))
        self._shares = np.eye(1, len(self._candidates))[0]
        self._scatter = 0.0  # the variance, from cycle to cycle, of the differences between the leading candidates
        self._averaging = 0.0  # the share of that variance which is left in the mean errors
        self.cycles = 0
        """How many it has learnt from."""

    @property
    def weights(self) -> np.ndarray:
        """Of the predictors. They add up to 1, and with no evidence the first has it all."""
        return self._shares @ self._candidates

    @property
    def error(self) -> float:
        """The best candidate's, of late."""
        return float(self._errors.min())

    def error_in(self, errors: np.ndarray) -> float:
        """Its candidates' mean, of one cycle's `candidate_errors`."""
        return float(self._shares @ errors)

    def learn(self, errors: np.ndarray) -> None:
        """Takes in one cycle's `candidate_errors`."""
        step = max(EARLY / (EARLY + self.cycles), 1 / MEMORY)
        surprises = errors - self._errors
        self._scatter += step * (self._shares @ (surprises - self._shares @ surprises) ** 2 - self._scatter)
        self._averaging = (1 - step) ** 2 * self._averaging + step**2
        self._errors += step * surprises
        self.cycles += 1
        standard_error = (self._scatter * self._averaging) ** 0.5 + 1e-12
        shares = np.exp(np.maximum((self.error - self._errors) / standard_error, -50))
        self._shares = shares / shares.sum()
