"""Runs of neighbouring subcarriers whose readings rise and fall together, and so can be fitted as one."""

from dataclasses import dataclass

import numpy as np

COUNTS = (1, 2, 3, 4, 6)  # each band is a fit of its own, so more would cost time
LOST_SHARE = 0.1  # of the readings' changes, beyond the noise, that pooling may hide


@dataclass(frozen=True, eq=False)
class Bands:
    of: np.ndarray
    """(N,) each subcarrier's band, in order."""

    @classmethod
    def suiting(cls, snr: np.ndarray, variances: np.ndarray) -> "Bands":
        """The fewest that follow (P, N) readings: one in a flat channel. `variances` (P,) are their responses'."""
        changes = np.diff(np.sqrt(snr), axis=0)
        subcarriers = snr.shape[1]
        noise = float(variances.mean())  # half of it moves a magnitude, and a change has that twice
        for count in COUNTS:
            bands = cls(np.arange(subcarriers) * count // subcarriers)
            if count == subcarriers or not len(changes):
                break
            hidden = np.mean((changes - bands.pool(changes)[:, bands.of]) ** 2)
            if hidden <= 1.2 * noise + LOST_SHARE * np.mean(changes**2):
                break
        return bands

    @property
    def widths(self) -> np.ndarray:
        return np.bincount(self.of)

    @property
    def count(self) -> int:
        return int(self.of[-1]) + 1

    @property
    def centres(self) -> np.ndarray:
        """(B,) each band's middle subcarrier."""
        return np.cumsum(self.widths) - (self.widths + 1) // 2

    def pool(self, values: np.ndarray) -> np.ndarray:
        """(..., B) the means of (..., N) values."""
        return np.add.reduceat(values, np.cumsum(self.widths) - self.widths, axis=-1) / self.widths
