"""The time that each stage of a cycle takes."""

from firmware_iface.clock import Clock
from testbed.records.cycle import TIMED_STAGES


class Stopwatch:
    def __init__(self, clock: Clock, number: int) -> None:
        self._clock, self._lap_s = clock, clock.now_s()
        self.number = number
        """Of the cycle."""
        self.started_s = self.first_pilot_s = self._lap_s
        self.stage_s = dict.fromkeys(("prepare", *TIMED_STAGES, "learn", "verify"), 0.0)

    def lap(self, stage: str) -> None:
        """Charges the time since the last lap to a stage, so that none goes uncounted."""
        now_s = self._clock.now_s()
        self.stage_s[stage] = self.stage_s.get(stage, 0.0) + now_s - self._lap_s
        self._lap_s = now_s
        if stage == "prepare":
            self.first_pilot_s = now_s

    @property
    def cycle_s(self) -> float:
        return sum(self.stage_s[stage] for stage in TIMED_STAGES)
