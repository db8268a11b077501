"""The simulated bench's clock: modelled device time plus the controller's measured computing time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class SimClock:
    """Runs with the wall clock, except while the simulator works; `sleep` adds modelled time at no cost.

    With `charge_host=False` computing takes no time at all, so that a seed repeats exactly.
    """

    def __init__(self, charge_host: bool = True) -> None:
        self._rate = float(charge_host)
        self._time_s = 0.0
        self._resumed_s = time.perf_counter()
        self._pauses = 0

    def now_s(self) -> float:
        return self._time_s + (0.0 if self._pauses else self._rate * (time.perf_counter() - self._resumed_s))

    def sleep(self, seconds: float) -> None:
        self._time_s += max(seconds, 0.0)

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
