"""The time that each stage of a cycle takes."""

from firmware_iface.clock import Clock
from testbed.records.cycle import TIMED_STAGES


class Stopwatch:
    def __init__(self, clock: Clock, number: int) -> None:
        self._clock = clock
        self.number = number
        """Of the cycle."""
        self.stage_s = dict.fromkeys(("prepare", *TIMED_STAGES, "learn", "verify"), 0.0)
        self.survey_s = 0.0
        """The part of `sound` that went into a survey of every element."""
        self.restart()

    def restart(self) -> None:
        """Leaves out the time so far, which was spent waiting."""
        self.started_s = self.first_pilot_s = self._lap_s = self._clock.now_s()

    def lap(self, stage: str) -> None:
        """Charges the time since the last lap to a stage, so that none goes uncounted."""
        now_s = self._clock.now_s()
        spent_s = now_s - self._lap_s
        self._lap_s = now_s
        # A survey's pilots start the deadline's clock, so it counts as sounding, with any preparing that follows.
        if stage == "survey" or (stage == "prepare" and self.survey_s):
            self.survey_s += spent_s
            stage = "sound"
        self.stage_s[stage] = self.stage_s.get(stage, 0.0) + spent_s
        if stage == "prepare":
            self.first_pilot_s = now_s

    @property
    def cycle_s(self) -> float:
        return sum(self.stage_s[stage] for stage in TIMED_STAGES)
