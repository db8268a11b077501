"""One cycle: sound, estimate, solve, quantise, push, verify."""

from contextlib import suppress

import numpy as np

from controller.estimation.estimate import NotFound, Rejected
from controller.groups import spread
from controller.problem import Problem
from testbed.devices.devices import Devices
from testbed.experiments.loop.knowledge import Knowledge
from testbed.experiments.loop.line import Line
from testbed.experiments.loop.payload import send_payload
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.verify import Answer, Verified, keep_better, restore, verify
from testbed.lab.air import Air
from testbed.lab.cycle import Capture, Cycle, SolverInput
from testbed.lab.estimate import Clipped
from testbed.lab.planner import Planner
from testbed.lab.settings import Settings, solver_states
from testbed.lab.sounding import Sounding
from testbed.lab.start_up import measure_costs, set_levels

BASELINES = ("random", "relay-only")  # never taken back, or they would not be baselines
RETRY_S = 0.1  # the pause after a device failed


class Loop:
    def __init__(self, devices: Devices, settings: Settings, solver: Solver, seed: int, payload: str | None) -> None:
        self._settings, self._solver, self._payload = settings, solver, payload
        self._clock, self._board = devices.clock, devices.board
        self._rng = np.random.default_rng([seed, 2])
        self._states = solver_states(settings.solver, settings.surface)
        self._air = Air(devices, settings)
        snr = set_levels(self._air, settings.surface, self._rng)
        self.costs = measure_costs(self._air, settings.surface, self._rng)
        self.planner = Planner(settings, devices.board, self.costs, snr)
        self._knowledge = Knowledge(settings)
        self._applied: Verified | None = None
        self._start: np.ndarray | None = None
        self._number = 0
        self.origin_s = self._clock.now_s()

    def rehearse(self) -> None:
        """Sounds and estimates once, so that the first cycle finds every buffer and table ready."""
        plan = self.planner.plan
        if plan.dwell_s:
            with self._air.resting(plan.samples):
                sounding = Sounding(self._air, plan, self._settings.surface.table, self._rng)
            with self._air.sending(0), suppress(Rejected):
                Knowledge(self._settings).learn(sounding.start(0)(), 0.0)
        self.origin_s = self._clock.now_s()

    def cycle(self) -> Cycle:
        """A device that fails costs this cycle only."""
        line = Line(self._number, self._settings, self.planner.plan, self._clock, self.origin_s)
        self._number += 1
        try:
            return self._run(line)
        except OSError as error:
            line.lap("lost")
            line.fields["status"] = "failed"
            line.notes.append(str(error))
            self._air.silence()
            self._clock.sleep(RETRY_S)
            return Cycle(line.finish(), None, [])

    def _run(self, line: Line) -> Cycle:
        captures: list[Capture] = []
        air, plan, knowledge = self._air, self.planner.plan, self._knowledge
        with air.resting(plan.samples):
            sounding = Sounding(air, plan, self._settings.surface.table, self._rng)
        line.lap("prepare")
        try:
            with air.sending(0):
                captures += sounding.start(0)()
            with air.sending(1):
                second = sounding.start(1)
                line.lap("sound")
                try:  # the first hop is estimated while the second is captured
                    line.notes.append(knowledge.learn(captures, sounding.middles_s[0]))
                finally:
                    line.lap("estimate")
                    captures += (heard := second())
                    line.lap("sound")
                knowledge.learn(heard, sounding.middles_s[1])
                links = knowledge.links(self._clock.now_s() + self.costs.load_s)
                line.lap("estimate")
                given, answer = self._solve(line, links)
                line.lap("solve")
                self._board.load(answer.states)
                line.lap("push")
        except Rejected as error:
            return self._hold(line, captures, error)

        applied = verify(air, answer)
        if self._applied and self._settings.solver.method not in BASELINES:
            applied = keep_better(air, applied, self._applied)
        if applied.answer is not answer:
            line.notes.append("the new pattern measured clearly worse than the old one")
        line.fields |= {"sum_bits_baseline": knowledge.baseline_bits, "coherence_s": knowledge.coherence_s}
        self.planner.succeeded(line.cycle_s - line.stage_s["solve"], knowledge.surface_snr, knowledge.decay)
        return self._finish(line, applied, applied.answer is not answer, given, captures)

    def _solve(self, line: Line, links: np.ndarray) -> tuple[SolverInput, Answer]:
        settings, plan = self._settings, self.planner.plan
        warm = settings.loop.tracking and self._start is not None and self._start.shape[1] == plan.count
        given = SolverInput(links, plan.groups, self._start if warm else None, int(self._rng.integers(2**31)))
        # What is left of the deadline after the push. A cycle that is late anyway still gets a real answer.
        left_s = settings.deadline_s - line.cycle_s - 2 * self.costs.load_s - 0.03 * settings.deadline_s
        solution, stand_in = self._solver.solve(given, max(left_s, 0.1 * line.cycle_s))
        if solution.states is None:  # relay-only: a real surface cannot vanish, so it rests in one state
            parked = np.zeros((2, plan.count), int)
            solution = Problem(links, settings.solver.case).solution(settings.surface.table[parked], parked)
            states = parked
        else:
            states = self._states[solution.states]
        self._start = solution.reflection
        line.fields |= {"sum_bits_predicted": solution.sum_bits, "stand_in": stand_in, "solver_status": solution.status}
        return given, Answer(spread(states, plan.groups), solution.matching)

    def _hold(self, line: Line, captures: list[Capture], error: Rejected) -> Cycle:
        """A rejected sounding is never used: the last patterns go back on the board."""
        line.lap("estimate")
        line.notes.append(str(error))
        if not isinstance(error, Clipped):
            self.planner.rejected(isinstance(error, NotFound))
        if self._applied is None:
            self._board.show(np.zeros(len(self._settings.surface.dead), int))  # ends the sweep
            return Cycle(line.finish(), None, captures)
        return self._finish(line, restore(self._air, self._applied.answer), True, None, captures)

    def _finish(
        self, line: Line, applied: Verified, held: bool, given: SolverInput | None, captures: list[Capture]
    ) -> Cycle:
        self._applied = applied
        line.applied(applied, held)
        line.lap("verify")
        if self._payload:
            line.fields["payload"] = send_payload(self._air, applied.answer.matching, self._payload, self._rng)
            line.lap("payload")
        return Cycle(line.finish(), given, captures, applied.shown_s)
