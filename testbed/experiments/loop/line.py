"""A cycle's JSON line, filled in as the cycle goes."""

from typing import Any

import numpy as np

from firmware_iface.clock import Clock
from testbed.experiments.loop.verify import Verified
from testbed.lab.air import LINK_NAMES
from testbed.lab.planner import Plan
from testbed.lab.settings import Settings

TIMED_STAGES = ("sound", "estimate", "solve", "push")  # they add up to cycle_s
HOST_STAGES = ("estimate", "solve")
ANSWER_FIELDS = ("states", "matching", "sum_bits_predicted", "sum_bits_measured", "sum_bits_baseline", "snr_db")


class Line:
    def __init__(self, number: int, settings: Settings, plan: Plan, clock: Clock, origin_s: float) -> None:
        self._clock, self._origin_s, self._lap_s = clock, origin_s, clock.now_s()
        self.first_pilot_s = self._lap_s
        self.stage_s = dict.fromkeys(("prepare", *TIMED_STAGES, "verify"), 0.0)
        self.notes: list[str] = []
        self.fields: dict[str, Any] = {
            "cycle": number,
            "status": "failed",
            **dict.fromkeys(ANSWER_FIELDS),
            "deadline_s": settings.deadline_s,
            "method": settings.solver.method,
            "stand_in": None,
            "solver_status": None,
            "groups": plan.count,
            "sounding": plan.sounding,
            "coherence_s": None,
            "payload": None,
        }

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

    def applied(self, verified: Verified, held: bool) -> None:
        late = self.cycle_s > self.fields["deadline_s"]
        snr_db = (10 * np.log10(np.maximum(verified.snr, 1e-6))).round(2)
        self.fields |= {
            "status": "held" if held else "late" if late else "ok",
            "states": verified.answer.states.tolist(),
            "matching": verified.answer.matching.tolist(),
            "sum_bits_measured": verified.bits,
            "snr_db": dict(zip(LINK_NAMES, snr_db.tolist(), strict=True)),
        }
        if verified.clipped:
            self.notes.append("the measurement clipped; lower rx_gain_db or tx_gain_db")

    def finish(self) -> dict[str, Any]:
        return self.fields | {
            "stage_s": self.stage_s,
            "cycle_s": self.cycle_s,
            "host_s": sum(self.stage_s[stage] for stage in HOST_STAGES),
            "late": self.cycle_s > self.fields["deadline_s"],
            "time_s": self.first_pilot_s - self._origin_s,
            "note": "; ".join(filter(None, self.notes)),
        }
