"""Received powers under a list of patterns. They need no common phase, so every bench can give them."""

from collections.abc import Callable

import numpy as np

from testbed.lab.lab import Lab

BANDS = 8  # neighbouring subcarriers are averaged: that lowers the noise, and keeps a room's frequency diversity
ATTEMPTS = 4

Read = Callable[[np.ndarray], np.ndarray]
"""(P, bands) powers of one link under (P, M) patterns, taken in order and at one gain."""


def in_bands(powers: np.ndarray) -> np.ndarray:
    """(P, at most BANDS) of (P, N)."""
    return np.stack([band.mean(axis=1) for band in np.array_split(powers, min(BANDS, powers.shape[1]), axis=1)], axis=1)


def reader(lab: Lab, link: str) -> Read:
    def read(patterns: np.ndarray) -> np.ndarray:
        snrs = lab.measure_each(patterns, link)
        for _ in range(ATTEMPTS):
            if not (lost := np.isnan(snrs).any(axis=1)).any():
                return in_bands(snrs)
            snrs[lost] = lab.measure_each(patterns[lost], link)
        raise OSError("readings keep clipping or being jammed; `ris-testbed doctor` looks for the cause")

    return read


def patient(read: Read, skipped: int) -> Read:
    """Throws away so many readings of each pattern while the elements settle."""
    return lambda patterns: read(np.repeat(patterns, skipped + 1, axis=0))[skipped :: skipped + 1]
