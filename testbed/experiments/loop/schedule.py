"""When each cycle starts, and how long each answer stays in force."""

import math
from dataclasses import dataclass, replace

from testbed.experiments.loop.stages import Stages
from testbed.experiments.loop.stopwatch import Stopwatch
from testbed.records.cycle import Cycle

SMOOTHING = 0.3  # the share of the newest period in the expected one
MEASURING_SHARE = 1.0  # until it has been timed, measuring an answer is taken to last as long as a cycle


@dataclass(frozen=True)
class _Push:
    time_s: float
    sounded_s: float
    measured: bool


class Schedule:
    def __init__(self, stages: Stages) -> None:
        self._stages = stages
        self._period_s = stages.settings.loop.period_ms / 1e3
        self._due_s = -math.inf
        self._last: _Push | None = None
        # A period over the sounder's, by whether the answer is measured.
        self._stretch = {False: 1.0, True: 1.0 + MEASURING_SHARE}

    @property
    def has_time_to_measure(self) -> bool:
        return self._period_s > self._stretch[True] * self._stages.sounder.forecast.period_s

    def next_start_s(self) -> float:
        """Ask once for each cycle. After a late one the spacing begins again, with no catching up."""
        self._due_s = max(self._due_s + self._period_s, self._stages.clock.now_s())
        return self._due_s

    def coming_interval_s(self, measured: bool) -> tuple[float, float]:
        """When an answer that is solved now is expected to come into force, and to be replaced."""
        start_s = self._stages.clock.now_s() + self._stages.pusher.push_s
        return start_s, start_s + self._expected_s(measured)

    def pushed(self, cycle: Cycle, watch: Stopwatch, sounded_s: float, measured: bool) -> Cycle:
        """Takes in a cycle's push. Returns the cycle with the interval that this ends, which was the last answer's."""
        last = self._last
        self._last = _Push(watch.first_pilot_s + watch.cycle_s, sounded_s, measured)
        if last is None:
            return replace(cycle, planned_period_s=self._expected_s(measured))
        period_s = self._last.time_s - last.time_s
        if period_s > 1.1 * self._period_s:  # it was not spent waiting
            # A stall says little about the next period, so it counts for only so much.
            stretch = min(period_s / self._stages.sounder.forecast.period_s, 1.5 * self._stretch[last.measured])
            self._stretch[last.measured] += SMOOTHING * (stretch - self._stretch[last.measured])
        shown_s = period_s if cycle.sounding == "probes" else max(watch.started_s - last.time_s, 0)
        return replace(
            cycle,
            period_s=period_s,
            planned_period_s=self._expected_s(measured),
            pattern_age_s=last.time_s + period_s / 2 - last.sounded_s,
            pushed_share=shown_s / period_s,
        )

    def forget(self) -> None:
        """After a failure, nothing is known to be in force."""
        self._last = None

    def _expected_s(self, measured: bool) -> float:
        return max(self._stretch[measured] * self._stages.sounder.forecast.period_s, self._period_s)
