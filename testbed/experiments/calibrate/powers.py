"""Received powers under a list of patterns. They need no common phase, so every bench can give them."""

from collections.abc import Callable

import numpy as np

from testbed.bench.topology import Link
from testbed.lab.acquire.acquirer import Acquirer

BANDS = 8  # neighbouring subcarriers are averaged: that lowers the noise, and keeps a room's frequency diversity
ATTEMPTS = 4

Read = Callable[[np.ndarray], np.ndarray]
"""(P, bands) powers of one link under (P, M) patterns, taken in order and at one gain."""


def in_bands(powers: np.ndarray) -> np.ndarray:
    """(P, at most BANDS) of (P, N)."""
    return np.stack([band.mean(axis=1) for band in np.array_split(powers, min(BANDS, powers.shape[1]), axis=1)], axis=1)


def reader(acquirer: Acquirer, link: Link) -> Read:
    def acquire(patterns: np.ndarray) -> np.ndarray:
        (heard,) = acquirer.acquire(patterns * ~acquirer.settings.surface.dead, [link])
        return np.array([one.trusted_sinr for one in heard])

    def read(patterns: np.ndarray) -> np.ndarray:
        snrs = acquire(patterns)
        for _ in range(ATTEMPTS):
            if not (lost := np.isnan(snrs).any(axis=1)).any():
                return in_bands(snrs)
            snrs[lost] = acquire(patterns[lost])
        raise OSError("readings keep clipping or being jammed; `ris-testbed doctor` looks for the cause")

    return read


def patient(read: Read, skipped: int) -> Read:
    """Throws away so many readings of each pattern while the elements settle."""
    return lambda patterns: read(np.repeat(patterns, skipped + 1, axis=0))[skipped :: skipped + 1]
