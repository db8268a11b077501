"""One cycle: sound, estimate, solve, quantise, push, verify."""

from dataclasses import replace
from typing import Any

import numpy as np

from testbed.experiments.loop.csi import Csi
from testbed.experiments.loop.payload import send_payload
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stopwatch import Stopwatch
from testbed.experiments.loop.verify import Answer, Verified, keep_better, restore, verify
from testbed.lab.cycle import Cycle
from testbed.lab.lab import Lab
from testbed.lab.reading import FLOOR_DB
from testbed.lab.sounding import Sounding

BASELINES = ("random", "relay-only")  # never taken back, or they would not be baselines
SOUNDING_SHARE = 0.9  # of the deadline, within which what bursts destroyed is captured again
RETRY_S = 0.1  # the pause after a device failed


class Loop:
    def __init__(self, lab: Lab, solver: Solver, seed: int, payload: str | None) -> None:
        self._lab, self._settings, self._solver, self._payload = lab, lab.settings, solver, payload
        self._rng = np.random.default_rng([seed, 3])
        self._csi = Csi(lab.settings)
        self._applied: Verified | None = None
        self._number = -1
        if lab.planner.plan.dwell_s:  # so that the first cycle finds every buffer and table ready
            lab.sound_groups(lab.planner.plan)
        self.origin_s = lab.clock.now_s()

    def cycle(self) -> Cycle:
        """A device that fails costs this cycle only."""
        self._number += 1
        watch = Stopwatch(self._lab.clock)
        try:
            return self._run(watch)
        except OSError as error:
            watch.lap("lost")
            self._lab.transceivers.silence()
            self._lab.clock.sleep(RETRY_S)
            return self._describe(watch, None, notes=(str(error),))

    def _run(self, watch: Stopwatch) -> Cycle:
        lab, csi = self._lab, self._csi
        sounding = lab.sound_groups(
            lab.planner.plan, watch.lap, SOUNDING_SHARE * self._settings.deadline_s - lab.costs.load_s
        )
        if sounding.failed:
            return self._hold(watch, sounding)
        csi.update(sounding)
        links = csi.predict(lab.clock.now_s() + lab.costs.load_s)
        watch.lap("estimate")
        given, solution, stand_in = self._solver.solve(links, sounding.plan.groups, self._time_to_solve_s(watch))
        answer = Answer(self._solver.quantise(solution, sounding.plan.groups), solution.matching, stand_in)
        watch.lap("solve")
        lab.apply(answer.states, answer.matching)
        watch.lap("push")
        applied = verify(lab, answer)
        if self._applied and self._settings.solver.method not in BASELINES:
            applied = keep_better(lab, applied, self._applied)
        lab.planner.succeeded(watch.cycle_s - watch.stage_s["solve"], csi.surface_snr, csi.decay)
        held = applied.answer is not answer
        return replace(
            self._finish(watch, sounding, applied, held, "the new pattern measured clearly worse than the old one"),
            solver_input=given,
            solver_status=solution.status,
            relaxation_gap_db=solution.relaxation_gap_db,
            sum_bits_predicted=solution.sum_bits,
            sum_bits_baseline=csi.baseline_bits,
            coherence_s=csi.coherence_s,
        )

    def _time_to_solve_s(self, watch: Stopwatch) -> float:
        """What the deadline leaves, less a slow push. A cycle that is late anyway still gets a real answer."""
        left_s = 0.97 * self._settings.deadline_s - watch.cycle_s - 2 * self._lab.costs.load_s
        return max(left_s, 0.1 * watch.cycle_s)

    def _hold(self, watch: Stopwatch, sounding: Sounding) -> Cycle:
        """A rejected sounding is never used: the last patterns go back on the board."""
        if self._applied is None:
            self._lab.select(0)  # ends the sweep
            return self._describe(watch, sounding, notes=tuple(sounding.notes))
        return self._finish(watch, sounding, restore(self._lab, self._applied.answer), True, "")

    def _finish(self, watch: Stopwatch, sounding: Sounding, applied: Verified, held: bool, why_held: str) -> Cycle:
        self._applied, answer, reading = applied, applied.answer, applied.reading
        watch.lap("verify")
        payload = None
        if self._payload:
            payload = send_payload(self._lab, answer.matching, self._payload, self._rng)
            watch.lap("payload")
        unheard = np.full(self._settings.waveform.subcarriers, FLOOR_DB)
        clipped = "the measurement clipped; lower rx_gain_db or tx_gain_db"
        jammed = "interference destroyed the measurement, so its SNRs are not to be trusted"
        return self._describe(
            watch,
            sounding,
            held=held,
            states=answer.states,
            matching=answer.matching,
            stand_in=answer.stand_in,
            sum_bits_measured=applied.bits,
            snr_db=dict.fromkeys(self._lab.links, unheard) | reading.snr_db,
            shown_s=reading.times_s,
            payload=payload,
            notes=(*sounding.notes, why_held * held, clipped * reading.clipped, jammed * reading.jammed),
        )

    def _describe(self, watch: Stopwatch, sounding: Sounding | None, **fields: Any) -> Cycle:
        plan = sounding.plan if sounding else self._lab.planner.plan
        return Cycle(
            number=self._number,
            time_s=watch.first_pilot_s - self.origin_s,
            stage_s=watch.stage_s,
            deadline_s=self._settings.deadline_s,
            method=self._settings.solver.method,
            groups=plan.count,
            sounding=plan.sounding,
            lost_to_interference=sounding.lost_share if sounding else None,
            captures=[capture for heard in sounding.captures.values() for capture in heard] if sounding else [],
            **fields,
        )
