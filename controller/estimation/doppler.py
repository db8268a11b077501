"""A link's Doppler spectrum, learnt from its own estimates, and the Wiener predictor that follows from it.

The model: every gain is a stationary process with the same spectrum, flat within each of a few bands, and each
estimate adds independent noise. Estimates at times t then have the covariance

    C[i, j] = sum over bands b of power[b] * r_b(t[i] - t[j]) + power[-1] * noise[i] * (i == j)

where r_b is the correlation of a flat band. No shape is assumed, so a line of sight, Jakes' ring and one walking
scatterer are all learnt alike, and the estimates need not be evenly spaced.
"""

import numpy as np

# The bands' edges in radians a period, up to the soundings' Nyquist frequency. They are close enough to find where a
# spectrum ends, and what is slower than the first is as good as still.
EDGES = np.concatenate([[0], np.geomspace(0.015, 0.5, 14, endpoint=False), np.linspace(0.5, np.pi, 20)])
FLOOR = 1e-7  # of the power, in each band: a multiplicative update could never revive one that had reached zero
LEAST_NOISE = 0.8  # of what the estimator states. Noise looks much like a flat spectrum, and must not be taken for one
STEP = 0.7  # the exponent of an update. At 1 it can oscillate; less also averages over a few cycles


class DopplerSpectrum:
    def __init__(self) -> None:
        self._power = np.append(np.full(len(EDGES) - 1, 1 / (len(EDGES) - 1)), 1.0)
        self._drops = _drops(self._power)

    def learn(self, times: np.ndarray, noises: np.ndarray, covariance: np.ndarray, steps: int) -> None:
        """Moves towards the spectrum under which this (K, K) sample covariance S is most likely.

        `times` are in sounding periods. With A for one band's part of C, the likelihood is level where
        tr(C^-1 S C^-1 A) = tr(C^-1 A), so each power is multiplied by the ratio of the two.
        """
        parts = _parts(times, noises).reshape(len(self._power), -1)
        for _ in range(steps):
            inverse = np.linalg.inv((self._power @ parts).reshape(covariance.shape))
            ratios = parts @ (inverse @ covariance @ inverse).ravel() / (parts @ inverse.ravel())
            self._power = np.maximum(self._power * np.maximum(ratios, FLOOR) ** STEP, FLOOR)
            self._power[-1] = max(self._power[-1], LEAST_NOISE)
        self._drops = _drops(self._power)

    def weights(self, times: np.ndarray, noises: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(K,) weights on the estimates that give the least squared error at the `targets`, on average."""
        lags = np.subtract.outer(np.concatenate([times, targets]), times)
        correlation = _integrals(lags) @ self._drops
        count = len(times)
        between = correlation[:count] + np.diag(self._power[-1] * noises)
        return np.linalg.solve(between, correlation[count:].mean(axis=0))


def _drops(power: np.ndarray) -> np.ndarray:
    """How far the spectral density falls at each band's upper edge."""
    return -np.diff(power[:-1] / np.diff(EDGES), append=0)


def _parts(times: np.ndarray, noises: np.ndarray) -> np.ndarray:
    """(bands + 1, K, K): what each band, and last the noise, adds to C for a power of 1."""
    bands = np.diff(_integrals(np.subtract.outer(times, times)), prepend=0) / np.diff(EDGES)
    return np.concatenate([bands.transpose(2, 0, 1), np.diag(noises)[None]])


def _integrals(lags: np.ndarray) -> np.ndarray:
    """(..., bands): the integral of cos(w lag) from 0 to each band's upper edge."""
    lags = np.abs(lags)[..., None] + 1e-9
    return np.sin(lags * EDGES[1:]) / lags
