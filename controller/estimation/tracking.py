"""Carrying one link's estimate from cycle to cycle, and measuring how fast it moves."""

import math

import numpy as np

from controller.estimation.estimate import Estimate

HISTORY = 6
SMOOTHING = 0.15
MODEL_ERROR = 0.004  # added to each estimate's noise share, so that a prediction does not lean on the model's shape
FADED = -math.log(0.3)  # a correlation below 0.3 only bounds the pace: a line of sight keeps it from falling further
OUTRUN = 2.5  # the pace is then taken as this many times that bound, until a shorter cycle measures it


def coherence_s(decay: float) -> float:
    """The lag at which one link's correlation is 0.5, and so a cascade's, exp(-decay lag^2), is 0.25."""
    return math.sqrt(math.log(4) / decay) if decay > 0 else math.inf


class Tracker:
    """Predicts by the linear minimum-mean-square-error weights on the last few estimates.

    Two estimates a lag apart correlate as exp(-noise - decay lag^2); both terms are fitted to what is measured.
    """

    def __init__(self) -> None:
        self.decay: float | None = None
        """Per second squared; None until two estimates have been compared."""
        self._noise = 0.0
        self._updates, self._faded = 0, False
        self._times_s: list[float] = []
        self._history: list[np.ndarray] = []

    def update(self, estimate: Estimate, time_s: float) -> None:
        links = estimate.links.astype(np.complex64)
        power = float(np.vdot(links, links).real) + 1e-30
        noise = math.log1p(estimate.variance * links.size / power)
        if not self._history or self._history[-1].shape != links.shape:  # under other groups only the pace holds
            self._times_s, self._history, self._noise = [], [], noise
        else:
            if estimate.mirror is not None:
                own, mirrored = (np.abs(np.vecdot(x, self._history[-1])) for x in (links, estimate.mirror))
                links = np.where((mirrored > own)[:, None], estimate.mirror, links).astype(np.complex64)
            past = np.array(self._history)
            overlaps = np.vecdot(links, past)
            links *= np.exp(1j * np.angle(overlaps[-1]))[:, None]  # each capture has its own phase and delay
            norms = np.sqrt(power * (np.vecdot(past, past).real.sum(axis=1).astype(float) + 1e-30))
            distances = -np.log(np.clip(np.abs(overlaps).sum(axis=1) / norms, 1e-3, 1))
            self._learn(time_s - np.array(self._times_s), distances, noise)
        self._times_s = [*self._times_s[1 - HISTORY :], time_s]
        self._history = [*self._history[1 - HISTORY :], links]

    def predict(self, time_s: float) -> np.ndarray:
        """(N, G + 1) gains at a time. Needs one update."""
        times_s, decay = np.array(self._times_s), self.decay or 0.0
        noise = math.expm1(self._noise) + MODEL_ERROR
        between = np.exp(-decay * np.subtract.outer(times_s, times_s) ** 2)
        # However stale, the newest estimate is the best guess: stop before the weights fade to nothing.
        ahead_s = min(time_s, times_s[-1] + 0.7 * coherence_s(decay))
        weights = np.linalg.solve(between + noise * np.eye(len(times_s)), np.exp(-decay * (ahead_s - times_s) ** 2))
        # Keep the link's power. Otherwise the staler hop looks the weaker, and the solver neglects the other.
        weights /= math.sqrt(weights @ between @ weights)
        return np.array(self._history).transpose(1, 2, 0) @ weights.astype(np.complex64)

    def _learn(self, lags_s: np.ndarray, distances: np.ndarray, noise: float) -> None:
        expected = self._noise + (self.decay or 0.0) * lags_s[-1] ** 2
        faded, faded_before = distances[-1] - noise > FADED, self._faded
        self._faded = faded
        if faded and expected < FADED + noise and (faded_before or self.decay is None):
            self.decay, self._updates = float(OUTRUN * distances[-1] / lags_s[-1] ** 2), 2
        jumped = self.decay is not None and distances[-1] > 3 * expected + 0.05
        if not faded:
            useful = (distances - noise <= FADED / 2) & (not jumped)
            useful[-1] = True
            self._fit(lags_s[useful], distances[useful], noise)
        if jumped or faded:  # as when someone walks in: the past says nothing of the present
            self._times_s, self._history = [], []

    def _fit(self, lags_s: np.ndarray, distances: np.ndarray, noise: float) -> None:
        """Fits distance = noise + decay lag^2 in relative error, with the estimator's own noise as the point at 0."""
        squares, values = np.append(lags_s**2, 0), np.append(distances, noise)
        weights = 1 / (values + MODEL_ERROR) ** 2
        mean_square, mean_value = weights @ squares / weights.sum(), weights @ values / weights.sum()
        spread = weights * (squares - mean_square)
        decay = max(float(spread @ values / (spread @ squares + 1e-300)), 0.0)
        self._updates += 1
        share = max(1 / self._updates, SMOOTHING)
        self.decay = (1 - share) * (self.decay or 0.0) + share * decay
        self._noise += share * (max(float(mean_value - decay * mean_square), noise) - self._noise)
