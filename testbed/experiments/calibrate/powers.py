"""Received powers under a list of patterns. They need no common phase, so every bench can give them."""

from collections.abc import Callable

import numpy as np

from testbed.bench.topology import Link
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.reading import in_bands

RETAKES = 4

Read = Callable[[np.ndarray], np.ndarray]
"""(P, bands) powers of one link under (P, M) patterns, taken in order and at one gain."""


def reader(acquirer: Acquirer, link: Link) -> Read:
    def read(patterns: np.ndarray) -> np.ndarray:
        patterns = patterns * ~acquirer.settings.surface.dead
        (heard,) = acquirer.acquire(patterns, [link])
        snrs = np.array([one.trusted_sinr for one in heard])
        for _ in range(RETAKES):  # at the same gain and over the same noise floor, or they could not be compared
            if (lost := np.isnan(snrs[:, 0])).any():
                snrs[lost] = [one.trusted_sinr for one in acquirer.read_each(patterns[lost], [link])[0]]
        if np.isnan(snrs).any():
            raise OSError("readings keep clipping or being jammed; `ris-testbed doctor` looks for the cause")
        return in_bands(snrs)

    return read
