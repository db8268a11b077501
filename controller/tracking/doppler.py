"""A link's Doppler spectrum, learnt from its own estimates, and the Wiener predictor that follows from it.

The model: every gain is a stationary process with the same spectrum, flat within each of a few bands, and each
estimate adds independent noise. Estimates at times t then have the covariance

    C[i, j] = sum over bands b of power[b] * r_b(t[i] - t[j]) + power[-1] * noise[i] * (i == j)

where r_b is the correlation of a flat band. No shape is assumed, so a line of sight, Jakes' ring and one walking
scatterer are all learnt alike, and the estimates need not be evenly spaced.
"""

from functools import cache
from types import ModuleType

import numpy as np

# The bands' edges in radians a period, up to the soundings' Nyquist frequency. They are close enough to find where a
# spectrum ends, and what is slower than the first is as good as still.
EDGES = np.concatenate([[0], np.geomspace(0.015, 0.5, 14, endpoint=False), np.linspace(0.5, np.pi, 20)])
FLOOR = 1e-7  # of the power, in each band: a multiplicative update could never revive one that had reached zero
LEAST_NOISE = 0.8  # of what the estimator states. Noise looks much like a flat spectrum, and must not be taken for one
STEP = 0.7  # the exponent of an update. At 1 it can oscillate; less also averages over a few cycles


@cache
def kernels() -> ModuleType:
    from controller.receiver_kernels import prediction

    return prediction


class DopplerSpectrum:
    def __init__(self) -> None:
        self._power = np.append(np.full(len(EDGES) - 1, 1 / (len(EDGES) - 1)), 1.0)

    def learn(self, times: np.ndarray, noises: np.ndarray, covariance: np.ndarray, steps: int) -> None:
        """Moves towards the spectrum under which this (K, K) sample covariance S is most likely.

        `times` are in sounding periods. With A for one band's part of C, the likelihood is level where
        tr(C^-1 S C^-1 A) = tr(C^-1 A), so each power is multiplied by the ratio of the two.
        """
        ratios = np.empty(len(self._power))
        for _ in range(steps):
            kernels().likelihood_ratios(times, noises, covariance, EDGES, self._power, ratios)
            self._power = np.maximum(self._power * np.maximum(ratios, FLOOR) ** STEP, FLOOR)
            self._power[-1] = max(self._power[-1], LEAST_NOISE)

    def weights(self, times: np.ndarray, noises: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(K,) weights on the estimates that give the least squared error at the `targets`, on average."""
        weights = np.empty(len(times))
        kernels().wiener_weights(times, noises, targets, EDGES, self._power, weights)
        return weights
