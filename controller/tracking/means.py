"""Running means of one link's estimates, over short and long memories."""

import numpy as np

# In estimates. Each is three or four times the last, so a blend of two is within 0.1 dB of any memory between them.
MEMORIES = (3.0, 10.0, 30.0, 100.0, 1000.0)
# A mean lags a steady drift by its memory. So of two with memories a < b, (b mean_a - a mean_b) / (b - a) has no lag.
TRENDS = ((1, 2), (2, 3))
PREDICTORS = len(TRENDS) + len(MEMORIES)


def _combinations() -> np.ndarray:
    """(PREDICTORS, means): the trends, and then each mean alone."""
    means = np.eye(len(MEMORIES))
    trends = [(MEMORIES[b] * means[a] - MEMORIES[a] * means[b]) / (MEMORIES[b] - MEMORIES[a]) for a, b in TRENDS]
    return np.vstack([*trends, means]).astype(np.float32)


_COMBINATIONS = _combinations()


class RunningMeans:
    """Each is the plain mean of all estimates until it has as many as its memory, and forgets exponentially after."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._gains = np.zeros((len(MEMORIES), *shape), np.complex64)
        self._powers = np.zeros(len(MEMORIES))
        self._count = 0
        self._weights = np.zeros(len(MEMORIES))

    def predictions(self) -> np.ndarray:
        """(PREDICTORS, 2 N (G + 1)) real and imaginary parts. The last is the longest mean."""
        return _COMBINATIONS @ self._gains.reshape(len(MEMORIES), -1).view(np.float32)

    @property
    def powers(self) -> np.ndarray:
        """(PREDICTORS,) the mean of the estimates' powers, over the memory that each rests on most."""
        return self._powers[_COMBINATIONS.argmax(axis=1)]

    def add(self, gains: np.ndarray, power: float, weight: float) -> None:
        """Takes in an (N, G + 1) estimate. Each subcarrier of each mean is first turned to lie nearest it."""
        overlaps = np.vecdot(self._gains, gains)
        self._gains *= np.where(overlaps, np.sign(overlaps), 1)[..., None]
        kept = np.minimum(self._count, np.array(MEMORIES) - 1) / np.clip(self._count, 1, MEMORIES)
        self._weights = kept * self._weights + weight
        self._count += 1
        shares = weight / self._weights
        self._gains += shares.astype(np.float32)[:, None, None] * (gains - self._gains)
        self._powers += shares * (power - self._powers)
