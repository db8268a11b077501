"""The control loop: sound, estimate, solve, quantise, push, verify."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import cast

from controller import InputError
from testbed.experiments.loop.answer import Answer, Outcome, outcome_of
from testbed.experiments.loop.csi import Csi
from testbed.experiments.loop.rollback import foreseen_fall_db, keep_better, may_roll_back
from testbed.experiments.loop.schedule import Schedule
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import Stages
from testbed.experiments.loop.stopwatch import Stopwatch
from testbed.experiments.loop.verify import Verifier
from testbed.lab.planning.plan import NEAR_THE_ANSWER
from testbed.lab.sounders.protocol import Sounding
from testbed.records.cycle import Cause, Cycle, SolverInput

SOUNDING_SHARE = 0.9  # of the deadline, within which what bursts destroyed is captured again
SOLVING_SHARE = 0.97  # of the deadline, within which the solver and a push of twice the usual length must end
LATE_SOLVING_SHARE = 0.1  # of its length, which a cycle that is late anyway still gives the solver
TRIAL_SOUNDINGS = 3  # of sweeps, before the first cycle: two show the motion, and one readies the plan that suits it
RETRY_S = 0.1  # the pause after a device failed

Score = Callable[[Cycle, float], Cycle]
"""Adds the truth to a cycle, given the clock's reading at a `time_s` of 0."""


class Loop:
    def __init__(self, stages: Stages, solver: Solver, score: Score = lambda cycle, origin_s: cycle) -> None:
        self._stages = stages
        self._settings = stages.settings
        self._solver = solver
        self._csi = Csi(stages.settings)
        self._schedule = Schedule(stages)
        self._verifier = Verifier(stages.settings, stages.gauge.name, lambda cycle: score(cycle, self.origin_s))
        self._shown: Answer | None = None
        self._watch: Stopwatch | None = None
        if stages.sounder.forecast.plan.dwell_s:
            self._try_soundings()
        self.origin_s = stages.clock.now_s()

    def cycles(self, limit: int | None = None) -> Iterator[Cycle]:
        """So many cycles, or until the waiter is finished. One with inferred SNRs comes out once they are checked."""
        waiter = self._stages.waiter
        for number in count() if limit is None else range(limit):
            watch = self._watch = Stopwatch(self._stages.clock, number)
            try:
                waiter.wait(self._shown, self._schedule.next_start_s())
                watch.restart()
                is_last = number + 1 == limit or waiter.finished
                self._cycle(watch, is_last)
            except OSError as error:
                self._recover(watch, error)
                is_last = waiter.finished
            yield from self._finished()
            if is_last:
                break
        yield from self.stop("the run ended")

    def stop(self, reason: str) -> Iterator[Cycle]:
        """The cycles that have not come out yet. It touches no device."""
        self._verifier.stopped(reason)
        return self._finished()

    def cut_short(self, reason: str) -> Iterator[Cycle]:
        """As `stop`, in the middle of a cycle. If that one has handed over data, it gets a line to count it in."""
        with suppress(InputError):  # the data's sink may be what failed
            report = self._stages.waiter.report()
            if self._watch and report.get("delivered_bits"):
                self._watch.lap("lost")
                cycle = replace(self._describe(self._watch, None), **report)
                self._verifier.failed(cycle.because(Cause.NOT_VERIFIED, reason))
        return self.stop(reason)

    def _try_soundings(self) -> None:
        """Other groups restart the prediction, so the trials go on if the motion makes the planner regroup."""
        sounder, counts = self._stages.sounder, list[int]()
        while len(counts) < 2 * TRIAL_SOUNDINGS and counts.count(sounder.forecast.plan.count) < TRIAL_SOUNDINGS:
            sounding = sounder.sound()
            counts.append(sounding.plan.count)
            if not sounding.failed:
                self._csi.update(sounding)
                self._learn(sounder.forecast.cycle_s)

    def _cycle(self, watch: Stopwatch, is_last: bool) -> None:
        stages, csi, deadline_s = self._stages, self._csi, self._settings.deadline_s

        sounding = stages.sounder.sound(watch.lap, SOUNDING_SHARE * deadline_s - stages.pusher.push_s)
        if sounding.failed:
            return self._hold(watch, sounding)

        csi.update(sounding)
        self._verifier.sounded(sounding, csi.decay)
        will_measure = is_last or self._must_measure()
        links = csi.predict(*self._schedule.coming_interval_s(will_measure))
        watch.lap("estimate")

        left_s = SOLVING_SHARE * deadline_s - watch.cycle_s - 2 * stages.pusher.push_s
        solved = self._solver.solve(links, sounding.plan.groups, max(left_s, LATE_SOLVING_SHARE * watch.cycle_s))
        answer = self._solver.quantise(solved, csi.sounded_s)
        watch.lap("solve")

        self._push(answer)
        watch.lap("push")

        self._learn(watch.cycle_s - watch.stage_s["solve"] - watch.survey_s)
        cycle = self._solver.describe(csi.describe(self._describe(watch, sounding)), solved, answer)
        watch.lap("learn")

        return self._verify(cycle, answer, watch, will_measure or self._must_measure())

    def _must_measure(self) -> bool:
        """Whether the next sounding cannot or need not verify the answer. Learning may change its plan, and so this."""
        coming = self._stages.sounder.forecast
        if coming.plan.sounding in NEAR_THE_ANSWER:  # it measures the answer itself
            return False
        can_infer = self._stages.may_infer and coming.plan.dwell_s and coming.keeps_groups
        return not can_infer or self._verifier.wants_measurement or self._schedule.has_time_to_measure

    def _learn(self, spent_s: float) -> None:
        """What the newest sounding says about the motion, and so about the best plan for the next."""
        self._csi.learn()
        self._stages.sounder.learn(spent_s, self._csi.surface_snr, self._csi.decay)

    def _verify(self, cycle: Cycle, answer: Answer, watch: Stopwatch, measure: bool) -> None:
        cycle = self._schedule.pushed(cycle, watch, answer.sounded_s, measure)
        if not measure:
            return self._verifier.pushed(self._ended(cycle, watch), answer)
        self._verifier.pushed(cycle, answer)
        outcome = self._better_of(self._measure(answer), cast(SolverInput, cycle.solver_input))
        if outcome.answer is not answer:
            note = "the new pattern measured clearly worse than the old one"
            cycle = replace(cycle, held=True).because(Cause.ROLLED_BACK, note)
        return self._keep(cycle, outcome, watch)

    def _better_of(self, new: Outcome, given: SolverInput) -> Outcome:
        """The new answer's outcome, or that of the last answer if it has been put back."""
        settings, old = self._settings, self._verifier.standing
        if not old or not may_roll_back(settings):
            return new
        if settings.seeks_nulls:  # motion fills a null far sooner than it spoils a beam
            motion_db = foreseen_fall_db(old.answer, given.links, given.groups, settings)
        else:
            motion_db = self._verifier.motion_db(new)
        kept = keep_better(new, old, settings, self._try_again, motion_db)
        self._solver.go_on_from(kept.answer)
        return kept

    def _hold(self, watch: Stopwatch, sounding: Sounding) -> None:
        """A rejected sounding is never used. The last answer goes back on the board, if there is one."""
        cycle = self._describe(watch, sounding)
        standing = self._verifier.standing
        if answer := self._shown or (standing and standing.answer):
            cycle = self._schedule.pushed(replace(cycle, held=True), watch, answer.sounded_s, measured=True)
            self._keep(cycle, self._try_again(answer), watch)
        else:
            self._stages.pusher.rest()
            self._verifier.failed(self._ended(cycle, watch))

    def _recover(self, watch: Stopwatch, error: OSError) -> None:
        """A device that fails costs the cycles during which it is away."""
        watch.lap("lost")
        cycle = self._ended(self._describe(watch, None), watch)
        self._stages.silence()
        self._shown = None
        self._schedule.forget()
        self._verifier.failed(cycle.because(Cause.DEVICE_FAILED, str(error)))
        self._stages.clock.sleep(RETRY_S)

    def _push(self, answer: Answer) -> None:
        self._stages.pusher.push(answer)
        self._shown = answer

    def _measure(self, answer: Answer) -> Outcome:
        return outcome_of(answer, self._stages.gauge.measure(answer), self._settings)

    def _try_again(self, answer: Answer) -> Outcome:
        self._push(answer)
        return self._measure(answer)

    def _keep(self, cycle: Cycle, outcome: Outcome, watch: Stopwatch) -> None:
        """Ends a cycle whose answer has been measured."""
        if self._stages.payload:
            watch.lap("verify")
            cycle = replace(cycle, payload=self._stages.payload(outcome.answer))
            watch.lap("payload")
        self._verifier.measured(self._ended(cycle, watch), outcome)

    def _ended(self, cycle: Cycle, watch: Stopwatch) -> Cycle:
        watch.lap("verify")
        return replace(cycle, stage_s=dict(watch.stage_s), **self._stages.waiter.report())

    def _finished(self) -> Iterator[Cycle]:
        while self._verifier.finished:
            yield self._verifier.finished.popleft()

    def _describe(self, watch: Stopwatch, sounding: Sounding | None) -> Cycle:
        """The cycle as far as its sounding, if it had one."""
        plan = sounding.plan if sounding else self._stages.sounder.forecast.plan
        cycle = Cycle(
            number=watch.number,
            time_s=watch.first_pilot_s - self.origin_s,
            stage_s=dict(watch.stage_s),
            deadline_s=self._settings.deadline_s,
            method=self._settings.solver.method,
            objective=self._settings.objective.name,
            groups=plan.count,
            sounding=plan.sounding,
        )
        if not sounding:
            return cycle
        if watch.survey_s:
            cycle = cycle.because(Cause.SURVEYED, "it first sounded every element alone, to shape the groups")
        for note in sounding.notes:
            cycle = cycle.because(Cause.SOUNDING_REJECTED if sounding.failed else Cause.LINK_UNHEARD, note)
        if sounding.doubt:
            cycle = cycle.because(Cause.SUSPECT_READING, sounding.doubt)
        captures = [capture for heard in sounding.captures.values() for capture in heard]
        return replace(cycle, captures=captures, lost_to_interference=sounding.lost_share, **sounding.origin)
