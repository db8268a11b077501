"""The control loop: sound, estimate, solve, quantise, push, verify."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from testbed.experiments.loop.csi import Csi
from testbed.experiments.loop.schedule import Schedule
from testbed.experiments.loop.solving import Answer, Solver
from testbed.experiments.loop.stopwatch import Stopwatch
from testbed.experiments.loop.verify import Verifier
from testbed.lab.lab import Lab
from testbed.lab.sounding import Sounding
from testbed.records.cycle import Cause, Cycle

SOUNDING_SHARE = 0.9  # of the deadline, within which what bursts destroyed is captured again
SOLVING_SHARE = 0.97  # of the deadline, within which the solver and a push of twice the usual length must end
LATE_SOLVING_SHARE = 0.1  # of its length, which a cycle that is late anyway still gives the solver
TRIAL_SOUNDINGS = 3  # of sweeps, before the first cycle: two show the motion, and one readies the plan that suits it
RETRY_S = 0.1  # the pause after a device failed


class Loop:
    def __init__(self, lab: Lab, solver: Solver, seed: int, payload: str | None = None) -> None:
        self._lab, self._settings, self._solver = lab, lab.settings, solver
        self._csi, self._schedule = Csi(lab.settings), Schedule(lab)
        self._verifier = Verifier(lab, payload, np.random.default_rng([seed, 3]))
        for _ in range(TRIAL_SOUNDINGS if lab.planner.plan.dwell_s else 0):
            if not (sounding := lab.sound_groups(lab.planner.plan)).failed:
                self._csi.update(sounding)
                self._learn(lab.planner.cycle_s)
        self.origin_s = lab.clock.now_s()

    def cycles(self, limit: int | None = None) -> Iterator[Cycle]:
        """So many cycles, or endless ones. One that the next sounding verifies comes out after the next push."""
        for number in count() if limit is None else range(limit):
            self._schedule.wait()
            watch = Stopwatch(self._lab.clock, number)
            try:
                self._cycle(watch, is_last=number + 1 == limit)
            except OSError as error:
                self._recover(watch, error)
            while self._verifier.finished:
                yield self._verifier.finished.popleft()

    def _cycle(self, watch: Stopwatch, is_last: bool) -> None:
        lab, csi, deadline_s = self._lab, self._csi, self._settings.deadline_s

        sounding = lab.sound_groups(lab.planner.plan, watch.lap, SOUNDING_SHARE * deadline_s - lab.costs.load_s)
        if sounding.failed:
            return self._verifier.hold(self._describe(watch, sounding, self._verifier.answer, True), watch)

        csi.update(sounding)
        self._verifier.check_model(sounding, csi.decay)
        by_pilots = is_last or self._verifier.wants_pilots or self._schedule.has_time_for_pilots
        links = csi.predict(*self._schedule.coming_interval_s(by_pilots))
        watch.lap("estimate")

        left_s = SOLVING_SHARE * deadline_s - watch.cycle_s - 2 * lab.costs.load_s
        solved = self._solver.solve(links, sounding.plan.groups, max(left_s, LATE_SOLVING_SHARE * watch.cycle_s))
        answer = self._solver.quantise(solved, csi.sounded_s)
        watch.lap("solve")

        lab.apply(answer.states, answer.matching)
        watch.lap("push")

        self._learn(watch.cycle_s - watch.stage_s["solve"])
        watch.lap("learn")

        self._verifier.use_sounding(sounding)
        by_pilots |= not lab.grouping.keeps(sounding.plan, lab.planner.plan)  # the next sounding could not judge it
        found = {"sum_bits_baseline": csi.baseline_bits, "coherence_s": csi.coherence_s, **solved.fields()}
        cycle = self._describe(watch, sounding, answer, by_pilots, **found)
        return self._verifier.verify(cycle, answer, by_pilots, watch)

    def _learn(self, spent_s: float) -> None:
        """What the newest sounding says about the motion, and so about the best plan for the next."""
        self._csi.learn()
        self._lab.planner.succeeded(spent_s, self._csi.surface_snr, self._csi.decay)

    def _recover(self, watch: Stopwatch, error: OSError) -> None:
        """A device that fails costs the cycles during which it is away."""
        watch.lap("lost")
        self._lab.meter.silence()
        self._lab.clock.sleep(RETRY_S)
        self._verifier.fail(self._describe(watch, None, None, True).because(Cause.DEVICE_FAILED, str(error)))

    def _describe(
        self, watch: Stopwatch, sounding: Sounding | None, answer: Answer | None, by_pilots: bool, **fields: Any
    ) -> Cycle:
        """The cycle up to its push, if it had an answer to push."""
        plan, pushed_s = sounding.plan if sounding else self._lab.planner.plan, watch.first_pilot_s + watch.cycle_s
        if not answer:
            self._schedule.forget()
        elif interval := self._schedule.pushed(watch.started_s, pushed_s, answer.sounded_s, by_pilots):
            fields |= vars(interval)
        if sounding:
            fields |= {"notes": tuple(sounding.notes), "lost_to_interference": sounding.lost_share, **sounding.origin}
            if sounding.rejections:
                fields["causes"] = (Cause.SOUNDING_REJECTED if sounding.failed else Cause.LINK_UNHEARD,)
            fields["captures"] = [capture for heard in sounding.captures.values() for capture in heard]
        return Cycle(
            number=watch.number,
            time_s=watch.first_pilot_s - self.origin_s,
            stage_s=dict(watch.stage_s),
            deadline_s=self._settings.deadline_s,
            method=self._settings.solver.method,
            groups=plan.count,
            sounding=plan.sounding,
            **fields,
        )
