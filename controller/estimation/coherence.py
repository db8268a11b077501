"""Measuring a link's coherence time from how its estimates differ."""

import math

import numpy as np

SMOOTHING = 0.15  # the share of each new fit, so that the figure follows a change in about seven cycles
MODEL_ERROR = 0.004  # no distance is trusted to better than this: a real correlation is only roughly Gaussian
FADED = -math.log(0.3)  # a correlation below 0.3 only bounds the decay: a line of sight keeps it from falling further
OUTRUN = 2.5  # the decay is then taken as this many times that bound, until a shorter period measures it


def coherence_s(decay: float) -> float:
    """The lag at which one link's correlation is 0.5, and so a cascade's, exp(-decay lag^2), is 0.25."""
    return math.sqrt(math.log(4) / decay) if decay > 0 else math.inf


class Coherence:
    """Two estimates a lag apart correlate as exp(-noise - decay lag^2). Both terms are fitted to what is measured."""

    def __init__(self) -> None:
        self.decay: float | None = None
        """Per second squared; None until two estimates have been compared."""
        self.faded = False
        """Whether the newest estimate has little in common with the one before."""
        self._updates = 0

    def update(self, lags_s: np.ndarray, correlations: np.ndarray, noise_share: float, sudden: bool) -> None:
        """Takes in the newest estimate's correlation with the earlier ones, the latest last."""
        distances, noise = -np.log(np.clip(correlations, 1e-3, 1)), math.log1p(noise_share)
        faded, faded_before = distances[-1] - noise > FADED, self.faded
        self.faded = faded
        if faded and (self.decay is None or (faded_before and self.decay * lags_s[-1] ** 2 < FADED)):
            self.decay, self._updates = float(OUTRUN * distances[-1] / lags_s[-1] ** 2), 2
        elif not faded and not sudden:
            useful = distances - noise <= FADED / 2
            useful[-1] = True
            self._fit(lags_s[useful], distances[useful], noise)

    def _fit(self, lags_s: np.ndarray, distances: np.ndarray, noise: float) -> None:
        """Fits distance = noise + decay lag^2 in relative error, with the estimator's own noise as the point at 0."""
        squares, values = np.append(lags_s**2, 0), np.append(distances, noise)
        weights = 1 / (values + MODEL_ERROR) ** 2
        spread = weights * (squares - weights @ squares / weights.sum())
        decay = max(float(spread @ values / (spread @ squares + 1e-300)), 0.0)
        self._updates += 1
        share = max(1 / self._updates, SMOOTHING)
        self.decay = (1 - share) * (self.decay or 0.0) + share * decay
