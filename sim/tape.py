"""What a DAC was given to send, by the number of each sample on its radio's clock."""

from bisect import bisect_right
from typing import Protocol

import numpy as np

KEPT_S = 1.5  # longer than a host keeps samples that it has not read, which are rendered only then


class Recording(Protocol):
    def read(self, first: int, count: int) -> np.ndarray:
        """complex64 of full scale 1, and zeros where nothing was recorded."""


class Tape:
    """A `Recording`. One thread may record while others read."""

    def __init__(self) -> None:
        self._kept_samples = 0.0
        self._blocks: list[tuple[int, np.ndarray]] = []

    def begin(self, first: int, sample_rate_hz: float) -> None:
        """For a new stream from sample `first` on. What the last one had queued beyond that is dropped."""
        self._kept_samples = KEPT_S * sample_rate_hz
        self._blocks = [(start, samples[: first - start]) for start, samples in self._blocks if start < first]

    def record(self, first: int, samples: np.ndarray) -> None:
        """Blocks come in order, and do not overlap."""
        oldest = max(bisect_right(self._blocks, first - self._kept_samples, key=_first) - 1, 0)
        self._blocks = [*self._blocks[oldest:], (first, samples)]

    def read(self, first: int, count: int) -> np.ndarray:
        blocks, found = self._blocks, np.zeros(count, np.complex64)
        begin = max(bisect_right(blocks, first, key=_first) - 1, 0)
        for start, samples in blocks[begin : bisect_right(blocks, first + count - 1, key=_first)]:
            part = samples[max(first - start, 0) : first + count - start]
            place = max(start - first, 0)
            found[place : place + len(part)] = part
        return found


def _first(block: tuple[int, np.ndarray]) -> int:
    return block[0]
