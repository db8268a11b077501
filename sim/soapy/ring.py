"""The samples that module.cpp sends, in a file that both sides map. No wait for the simulator can then delay them."""

import os
import tempfile

import numpy as np

RING_SAMPLES = 2**23  # two seconds at 4 MS/s: the longest queue to send, and the longest wait for a receiver to read
HEADER_BYTES = 16
_FULL_SCALE = 2**15


class Ring:
    """A tape. Sample n of the radio's clock lies at n modulo RING_SAMPLES, as 16-bit I and Q.

    Before the samples come two 64-bit numbers: the first sample that is valid, and the end of those that are.
    """

    def __init__(self) -> None:
        handle, self.path = tempfile.mkstemp(prefix="ris-testbed-", suffix=".ring")
        os.ftruncate(handle, HEADER_BYTES + 4 * RING_SAMPLES)
        os.close(handle)
        self._valid = np.memmap(self.path, np.int64, "r+", shape=2)
        self._words = np.asarray(np.memmap(self.path, np.int16, "r", HEADER_BYTES, (RING_SAMPLES, 2)))

    def read(self, first: int, count: int) -> np.ndarray:
        """Zeros where nothing was sent."""
        begin, end = map(int, self._valid)
        begin, end = max(begin, first, end - RING_SAMPLES), min(end, first + count)
        found = np.zeros((count, 2), np.float32)
        if begin < end:
            found[begin - first : end - first] = self._words.take(np.arange(begin, end) % RING_SAMPLES, axis=0)
        return found.view(np.complex64)[:, 0] * np.float32(1 / _FULL_SCALE)

    def holds_signal_after(self, first: int) -> bool:
        return bool(self.read(first, min(max(int(self._valid[1]) - first, 0), RING_SAMPLES)).any())

    def cut(self, end: int) -> None:
        """Drops what was queued from sample `end` on."""
        self._valid[:] = np.minimum(self._valid, end)

    def close(self) -> None:
        os.unlink(self.path)
