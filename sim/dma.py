"""The queues of blocks between a radio's converters and its host, as in Linux's IIO buffers and ADI's FPGA design."""

import math
from collections import deque

import numpy as np

from sim.frontend import Frontend

REMEMBERED_GAPS = 64  # far more than can lie ahead of a reading of the flag


class _Queue:
    """A converter never waits. It works through the blocks that are queued, and raises a flag while there is none."""

    def __init__(self, frontend: Frontend, time_s: float) -> None:
        self._frontend = frontend
        self._end = math.ceil(frontend.sample_at(time_s))
        self._gaps: deque[tuple[int, int]] = deque(maxlen=REMEMBERED_GAPS)
        self._cleared = -math.inf

    def flagged(self, time_s: float) -> bool:
        """Whether the converter has been without a block since the flag was cleared."""
        now = self._frontend.sample_at(time_s)
        return now > self._end or any(begin < now and end > self._cleared for begin, end in self._gaps)

    def clear_flag(self, time_s: float) -> None:
        self._cleared = math.ceil(self._frontend.sample_at(time_s))

    def _enqueue(self, time_s: float, count: int) -> int:
        """Returns the number of the block's first sample, on the radio's own clock."""
        first = max(self._end, math.ceil(self._frontend.sample_at(time_s)))
        if first > self._end:
            self._gaps.append((self._end, first))
        self._end = first + count
        return first


class SendQueue(_Queue):
    """When it is empty the DAC sends zeros, so what comes later is delayed and not lost."""

    def __init__(self, frontend: Frontend, blocks: int, time_s: float) -> None:
        super().__init__(frontend, time_s)
        self._tape = frontend.tape
        self._tape.begin(self._end, frontend.sample_rate_hz)
        frontend.play(self._tape)
        self._ends: deque[int] = deque(maxlen=blocks)
        self._blocks = blocks

    def push(self, time_s: float, samples: np.ndarray) -> float:
        """Queues samples of full scale 1. Returns when the host has a free block again, and its push is answered."""
        self._tape.record(self._enqueue(time_s, len(samples)), samples)
        self._ends.append(self._end)
        if len(self._ends) < self._blocks:
            return time_s
        return max(time_s, self._frontend.time_of(self._ends[0]))


class ReceiveQueue(_Queue):
    """Every block begins to fill at once. When all are full, the newest samples are lost."""

    def __init__(self, frontend: Frontend, blocks: int, block_samples: int, time_s: float) -> None:
        super().__init__(frontend, time_s)
        self._block_samples = block_samples
        self._firsts = deque(self._enqueue(time_s, block_samples) for _ in range(blocks))
        self._lent = False

    def take(self, time_s: float) -> tuple[int, float]:
        """The oldest block's first sample, and when it is full. Only now does the one before go back into the queue."""
        if self._lent:
            self._firsts.append(self._enqueue(time_s, self._block_samples))
        self._lent = True
        first = self._firsts.popleft()
        return first, self._frontend.time_of(first + self._block_samples)

    def full_after(self, first: int, time_s: float) -> int:
        """How many queued blocks are full, and follow the one at sample `first` without a gap."""
        last = self._frontend.sample_at(time_s) - self._block_samples
        return sum(
            start == first + number * self._block_samples <= last for number, start in enumerate(self._firsts, 1)
        )
