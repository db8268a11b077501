"""An answer by the deadline, whatever the method."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller import Solution
from controller.groups import spread
from controller.objective import Objective
from controller.optimise import optimise
from controller.power import settle
from controller.solver import check_method
from testbed.experiments.loop.answer import Answer
from testbed.lab.settings import Settings, solver_states
from testbed.records.cycle import Cause, Cycle, SolverInput

# These take milliseconds and heed their time limit, so they run in the loop's own process, with no stand-in.
QUICK = ("fast", "learned", "dcp", "dcp+fast", "exact+sdr", "random", "relay-only")
STAND_IN = "fast"
WORKER_SHARE = 0.85  # of the time left, so that the best answer so far comes back in time
TRIAL_S = 120.0  # the wait for a worker's first answer, which may include compiling


@dataclass(frozen=True, eq=False)
class Solved:
    given: SolverInput
    solution: Solution
    stand_in: str | None
    """The method that found it, if that is not the bench's. It sought the same objective."""


def parked(solution: Solution, links: np.ndarray, objective: Objective, table: np.ndarray) -> Solution:
    """The answer of `relay-only` on a real surface, which cannot vanish and so rests in state 0."""
    reflection = np.full(solution.reflection.shape, table[0])
    matching, power = settle(objective, objective.snrs(links, reflection))
    allocation = None if objective.power == "equal" else power
    return replace(solution, reflection=reflection, matching=matching, allocation=allocation)


class Solver:
    """With `timed=False` no solve is cut short, so that a seed repeats exactly."""

    def __init__(self, settings: Settings, seed: int, timed: bool) -> None:
        self._settings = settings
        self._method = settings.solver.method
        self._timed = timed
        self._states = solver_states(settings.solver, settings.surface)
        self.restart(seed)
        if ":" not in self._method:  # a user's module is imported only in the worker
            check_method(self._method, settings.objective)
        self._worker = None
        if self._method not in QUICK:
            from testbed.experiments.loop.worker import Worker

            self._worker = Worker(settings.topology, settings.solver)

    def warm(self, groups: int) -> None:
        """Imports, compiles and loads all that a cycle needs. A method that cannot run is refused here."""
        settings = self._settings
        shape = (len(settings.links), settings.waveform.subcarriers, 2 * (groups + 1))
        links = np.random.default_rng(0).normal(size=shape).view(complex)
        for start in (None, np.ones((len(settings.slots), groups), complex)):
            given = SolverInput(links, np.arange(groups), start, 0)
            self._here(given, STAND_IN if self._worker else self._method, 10.0)
        if self._worker:
            self._worker.try_out(links, self._arguments(given) | {"time_limit_s": 0.05}, TRIAL_S)

    def restart(self, seed: int) -> None:
        """Forgets the last answer, from which the next would have started."""
        self._rng = np.random.default_rng([seed, 4])
        self._start: np.ndarray | None = None

    def go_on_from(self, answer: Answer) -> None:
        """Has the next search start from this answer. A method starts only from one of its own."""
        if not answer.stand_in:
            self._start = answer.reflection

    def solve(self, links: np.ndarray, groups: np.ndarray, limit_s: float) -> Solved:
        warm = self._settings.loop.tracking and self._start is not None and self._start.shape[1] == groups.max() + 1
        given = SolverInput(links, groups, self._start if warm else None, int(self._rng.integers(2**31)))
        solution, stand_in = self._race(given, limit_s)
        if solution.states is None:
            solution = parked(solution, links, self._settings.objective, self._settings.surface.table)
        if not stand_in:  # a method starts only from its own last answer
            self._start = solution.reflection
        return Solved(given, solution, stand_in)

    def quantise(self, solved: Solved, sounded_s: float) -> Answer:
        """Gives each element the board's state for its group's reflection."""
        solution, given = solved.solution, solved.given
        states = np.zeros(solution.reflection.shape, int) if solution.states is None else self._states[solution.states]
        return Answer(
            states=spread(states, given.groups),
            matching=solution.matching,
            power=None if self._settings.objective.power == "equal" else solution.power,
            groups=given.groups,
            reflection=solution.reflection,
            predicted_snr=self._settings.objective.snrs(given.links, solution.reflection),
            sounded_s=sounded_s,
            stand_in=solved.stand_in,
        )

    def describe(self, cycle: Cycle, solved: Solved, answer: Answer) -> Cycle:
        """The cycle with what the solver was given, and what it expects."""
        value = self._settings.objective.value(answer.predicted_snr, answer.matching, answer.power)
        if solved.stand_in:
            cycle = cycle.because(Cause.STAND_IN, f"{solved.stand_in} stood in, as {self._method} ran out of time")
        return replace(
            cycle,
            solver_input=solved.given,
            solver_status=solved.solution.status,
            relaxation_gap_db=solved.solution.relaxation_gap_db,
            value_predicted=value,
            sum_bits_predicted=self._settings.sum_bits(value, answer.predicted_snr),
        )

    def close(self) -> None:
        if self._worker:
            self._worker.close()

    def _race(self, given: SolverInput, limit_s: float) -> tuple[Solution, str | None]:
        if not self._worker:
            return self._here(given, self._method, limit_s), None
        end_s = time.perf_counter() + limit_s
        share_s = WORKER_SHARE * limit_s if self._timed else None
        started = self._worker.submit(given.links, self._arguments(given) | {"time_limit_s": share_s})
        spare = self._here(given, STAND_IN, limit_s)
        wait_s = max(end_s - time.perf_counter(), 0) if self._timed else None
        answer = self._worker.answer(wait_s) if started else None
        if answer is None or (answer.status == "time-limit" and answer.value <= spare.value):
            return spare, STAND_IN
        return answer, None

    def _here(self, given: SolverInput, method: str, limit_s: float) -> Solution:
        arguments = self._arguments(given)
        arguments["model"] = self._settings.solver.model if method == "learned" else None
        arguments["time_limit_s"] = limit_s if self._timed else None
        return optimise(given.links, self._settings.objective, method, **arguments)

    def _arguments(self, given: SolverInput) -> dict[str, Any]:
        return {"state_table": self._settings.surface.table[self._states], "start": given.start, "seed": given.seed}
