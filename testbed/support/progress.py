"""Telling the user how far a slow sounding has got."""

import math
import sys
import time
from collections.abc import Callable

PAUSE_S = 2.0  # between two lines: soon enough to show that nothing hangs
FIRST_STEPS = 4  # each task's first run is told in so many steps, however quick it is

Notify = Callable[[str], None]
"""Takes a line for the user."""


def to_terminal(message: str) -> None:
    if sys.stderr and sys.stderr.isatty():
        print(message, file=sys.stderr, flush=True)


class Progress:
    def __init__(self, notify: Notify = to_terminal) -> None:
        self.notify = notify
        self._told_s = -math.inf
        self._steps: dict[str, int] = {}

    def report(self, task: str, done: int, total: int, snr: float | None = None) -> None:
        """`done` of `total` patterns have been read, the last of them at this linear SNR."""
        step, now_s = FIRST_STEPS * done // total, time.monotonic()
        if step > self._steps.get(task, -1) or now_s > self._told_s + PAUSE_S:
            self._steps[task], self._told_s = max(step, self._steps.get(task, 0)), now_s
            level = f", SNR {10 * math.log10(snr):.1f} dB" if snr else ""
            self.notify(f"{task}: {done} of {total} readings{level}")
