"""The smooth shapes that a channel takes across the subcarriers, since its echoes are short."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from controller.ofdm.waveform import Waveform

# Most of the power is taken to arrive within an eighth of a prefix of the mean delay, and the rest anywhere in it.
NEAR_PREFIXES, FAR_SHARE = 1 / 8, 0.02
FAINTEST_SHAPE = 2e-3  # of a subcarrier's mean power
ROUGH = 3.0  # times the noise: what the shapes leave of a subcarrier is then its own, as at a filter's edge


def mean_power(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real) / values.size


@dataclass(frozen=True, eq=False)
class Shapes:
    basis: np.ndarray
    """(K, N), orthonormal and real."""
    powers: np.ndarray
    """(K,) each shape's expected power, in a channel whose mean power is 1."""

    @cached_property
    def interleaved(self) -> np.ndarray:
        """(2K, 2N): the basis for real and imaginary parts in turn."""
        return np.kron(self.basis, np.eye(2)).astype(np.float32)

    @cached_property
    def _complex(self) -> np.ndarray:
        return self.basis.astype(complex)

    def fit(self, gains: np.ndarray, power: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Wiener's estimate of smooth (N,) gains of this mean power, and the (K,) variances of its shapes."""
        kept = self.powers * power / (self.powers * power + noise + 1e-30)
        return (self._complex @ gains * kept) @ self._complex, kept * noise

    def denoise(self, gains: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `fit`, for gains that may be rough in places. It adds the (N,) variances of the rough part."""
        smooth, variances = self.fit(gains, mean_power(gains), noise)
        rough = gains - smooth
        kept = np.maximum(1 - ROUGH * noise / (np.abs(rough) ** 2 + 1e-30), 0)
        return smooth + kept * rough, variances, noise * (kept + 0.1)


@lru_cache(8)
def smooth_shapes(waveform: Waveform) -> Shapes:
    apart = np.subtract.outer(waveform.bins, waveform.bins) * waveform.prefix_samples / waveform.fft_size
    near = np.exp(-2 * (np.pi * NEAR_PREFIXES * apart) ** 2)
    powers, vectors = np.linalg.eigh((1 - FAR_SHARE) * near + FAR_SHARE * np.sinc(apart))
    kept = powers > FAINTEST_SHAPE
    return Shapes(np.ascontiguousarray(vectors.T[kept]), powers[kept])
