"""Time, as drivers and the loop read it. A simulated bench passes its own clock."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol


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
        with ThreadPoolExecutor(len(jobs)) as pool:  # even after Ctrl-C, no job is left talking to its device
            for job in [pool.submit(job) for job in jobs]:
                job.result()
