"""The simulated bench's clock: modelled device time plus the controller's measured computing time."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

THREAD_S = 1e-4  # modelled: starting and waking the thread of one parallel job


class SimClock:
    """Runs with the wall clock, except while the simulator works; `sleep` adds modelled time at no cost.

    With `charge_host=False` computing takes no time at all, so that a seed repeats exactly.
    """

    def __init__(self, charge_host: bool = True) -> None:
        self._rate = float(charge_host)
        self._time_s = self._slept_s = 0.0
        self._resumed_s = time.perf_counter()
        self._pauses = 0
        self._wall_origin_s: float | None = None

    def now_s(self) -> float:
        return self._time_s + (0.0 if self._pauses else self._rate * (time.perf_counter() - self._resumed_s))

    def sleep(self, seconds: float) -> None:
        self._time_s += max(seconds, 0.0)
        self._slept_s += max(seconds, 0.0)
        if self._wall_origin_s is not None:
            with self.paused():
                time.sleep(max(self._time_s - (time.perf_counter() - self._wall_origin_s), 0.0))

    def wait_for_the_wall(self) -> None:
        """From now on it never runs ahead of the wall clock, since another program is talking to the bench."""
        self._wall_origin_s = time.perf_counter() - self.now_s()

    def in_parallel(self, jobs: Sequence[Callable[[], object]]) -> None:
        """As under threads that share one interpreter: the jobs' waits overlap, and their computing adds up.

        They run one after another, and the clock is put back by each one's waits before the next begins.
        """
        last_end_s = self.now_s()
        try:
            for job in jobs:
                self.sleep(THREAD_S)
                slept_before_s = self._slept_s
                job()
                last_end_s = max(last_end_s, self.now_s())
                self._time_s -= self._slept_s - slept_before_s
                self._slept_s = slept_before_s
        finally:
            self.sleep(last_end_s - self.now_s())

    @contextmanager
    def paused(self) -> Iterator[None]:
        """The work inside is the simulator's, and is not charged. Only the loop's thread may pause."""
        self._time_s = self.now_s()
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            self._resumed_s = time.perf_counter()
