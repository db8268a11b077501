"""When each cycle starts, and how long each answer stays in force."""

import math
from dataclasses import dataclass

from testbed.lab.lab import Lab

SMOOTHING = 0.3  # the share of the newest period in the expected one
PILOTS_SHARE = 1.0  # until measured: verifying by pilots, and resizing the radios' buffers for them, takes a cycle


@dataclass(frozen=True)
class Interval:
    """From one push to the next, in which the earlier answer was in force."""

    period_s: float
    pattern_age_s: float
    """The mean time since the sounding that the answer came from."""
    pushed_share: float
    """The part in which the surface showed that answer, and not training patterns."""


class Schedule:
    def __init__(self, lab: Lab) -> None:
        self._lab, self._period_s = lab, lab.settings.loop.period_ms / 1e3
        self._due_s = -math.inf
        self._last: tuple[float, float, bool] | None = None  # pushed at, sounded at, verified by pilots
        self._stretch = {False: 1.0, True: 1.0 + PILOTS_SHARE}  # a period over the planner's, by how it is verified

    @property
    def has_time_for_pilots(self) -> bool:
        return self._period_s > self._stretch[True] * self._lab.planner.period_s

    def wait(self) -> None:
        """Until the next cycle is due. After a late one the spacing begins again, with no catching up."""
        clock = self._lab.clock
        self._due_s = max(self._due_s + self._period_s, clock.now_s())
        if self._period_s:
            clock.sleep(self._due_s - clock.now_s())

    def coming_interval_s(self, by_pilots: bool) -> tuple[float, float]:
        """When an answer that is solved now is expected to come into force, and to be replaced."""
        start_s = self._lab.clock.now_s() + self._lab.costs.load_s
        return start_s, start_s + max(self._stretch[by_pilots] * self._lab.planner.period_s, self._period_s)

    def pushed(self, started_s: float, pushed_s: float, sounded_s: float, by_pilots: bool) -> Interval | None:
        """Takes in the push of a cycle that started at `started_s`. Returns the interval that it ends."""
        last, self._last = self._last, (pushed_s, sounded_s, by_pilots)
        if last is None:
            return None
        period_s = pushed_s - last[0]
        if period_s > 1.1 * self._period_s:  # it was not spent waiting. A stall says little about the next
            stretch = min(period_s / self._lab.planner.period_s, 1.5 * self._stretch[last[2]])
            self._stretch[last[2]] += SMOOTHING * (stretch - self._stretch[last[2]])
        return Interval(period_s, last[0] + period_s / 2 - last[1], max(started_s - last[0], 0) / period_s)

    def forget(self) -> None:
        """After a failure, nothing is known to be in force."""
        self._last = None
