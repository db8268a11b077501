"""An answer by the deadline, whatever the method."""

import time
from typing import Any

import numpy as np

from controller import Channels, Solution, solve
from testbed.bench.sections import SolverSettings
from testbed.lab.cycle import SolverInput

QUICK = ("fast", "learned", "random", "relay-only")  # these run in the loop's own process
STAND_IN = "fast"
WORKER_SHARE = 0.85  # of the time left, so that the best answer so far comes back in time


class Solver:
    """With `timed=False` no solve is cut short, so that a seed repeats exactly."""

    def __init__(self, settings: SolverSettings, table: np.ndarray, timed: bool) -> None:
        self._settings, self._table, self._timed = settings, table, timed
        self._worker = None
        if settings.method not in QUICK:
            from testbed.experiments.loop.worker import Worker

            self._worker = Worker()

    def warm(self, subcarriers: int, groups: int) -> None:
        """Imports, compiles and loads all that a cycle needs. A method that cannot run is refused here."""
        shape = (self._settings.case + 1, subcarriers, 2 * (groups + 1))
        links = np.random.default_rng(0).normal(size=shape).view(complex)
        for start in (None, np.ones((2, groups), complex)):
            given = SolverInput(links, np.arange(groups), start, 0)
            self._here(given, STAND_IN if self._worker else self._settings.method, 10.0)
        if self._worker and self._worker.submit(links, self._arguments(given, self._settings.method), 0.05):
            self._worker.answer(120.0)

    def solve(self, given: SolverInput, limit_s: float) -> tuple[Solution, str | None]:
        """The answer, and the stand-in's name if it is the stand-in's."""
        method = self._settings.method
        if not self._worker:
            return self._here(given, method, limit_s), None
        end_s = time.perf_counter() + limit_s
        started = self._worker.submit(
            given.links, self._arguments(given, method), WORKER_SHARE * limit_s if self._timed else None
        )
        spare = self._here(given, STAND_IN, limit_s)
        wait_s = max(end_s - time.perf_counter(), 0) if self._timed else None
        answer = self._worker.answer(wait_s) if started else None
        if answer is None or (answer.status == "time-limit" and answer.sum_bits <= spare.sum_bits):
            return spare, STAND_IN
        return answer, None

    def close(self) -> None:
        if self._worker:
            self._worker.close()

    def _here(self, given: SolverInput, method: str, limit_s: float) -> Solution:
        channels = Channels.from_links(given.links)
        return solve(channels, **self._arguments(given, method), time_limit_s=limit_s if self._timed else None)

    def _arguments(self, given: SolverInput, method: str) -> dict[str, Any]:
        model = self._settings.model if method == "learned" else None
        fixed = {"method": method, "case": self._settings.case, "state_table": self._table, "model": model}
        return fixed | {"start": given.start, "seed": given.seed}
