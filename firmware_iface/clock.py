"""Time, as drivers and the loop read it. A simulated bench passes its own clock."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property
from typing import Protocol

MAX_THREADS = 128  # each is started only when a job finds all the others busy


class Clock(Protocol):
    def now_s(self) -> float:
        """Monotonic seconds from an arbitrary origin."""

    def sleep(self, seconds: float) -> None: ...

    def in_parallel(self, jobs: Sequence[Callable[[], object]]) -> None:
        """Runs jobs that each wait on a device of their own, and returns when the last has ended."""


class WallClock:
    def now_s(self) -> float:
        return time.perf_counter()

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0.0))

    def in_parallel(self, jobs: Sequence[Callable[[], object]]) -> None:
        others = [self._threads.submit(job) for job in jobs[1:]]
        try:
            jobs[0]()
        finally:  # even after Ctrl-C, no job is left talking to its device
            wait(others)
        for job in others:
            job.result()

    @cached_property
    def _threads(self) -> ThreadPoolExecutor:
        """Kept as long as the clock is: starting a thread costs more than a short exchange does."""
        return ThreadPoolExecutor(MAX_THREADS)
