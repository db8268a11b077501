"""Re-solving a parametrised cvxpy problem with SCS."""

import math
import signal
import time
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import scs

ANSWERED = ("done", "inaccurate")
MAX_COMPILED = 20_000_000  # variables times parameters; cvxpy's compiled form needs memory in proportion


@dataclass
class Resolver:
    """Solves `program` for its parameters' present values, starting from this resolver's last answer.

    cvxpy's own warm start lives in the program, which may be shared between solves; an answer would then depend on what
    was solved before it. A program too large to keep compiled is compiled at each solve, with its parameters fixed.
    """

    program: cp.Problem
    tolerance: float
    max_iterations: int
    deadline_s: float
    _last: dict[str, Any] = field(default_factory=dict)

    def solve(self) -> str:
        """`done` or `inaccurate` when the variables hold an answer, else `time-limit` or `solver-failed`."""
        if time.perf_counter() >= self.deadline_s:
            return "time-limit"
        sizes = (sum(leaf.size for leaf in leaves) for leaves in (self.program.variables(), self.program.parameters()))
        data, chain, inverse = self.program.get_problem_data(cp.SCS, ignore_dpp=math.prod(sizes) > MAX_COMPILED)
        left_s = self.deadline_s - time.perf_counter()
        if left_s <= 0:
            return "time-limit"
        options = {"eps": self.tolerance, "max_iters": self.max_iterations}
        if math.isfinite(left_s):
            options["time_limit_secs"] = left_s
        raw = chain.solver.solve_via_data(data, True, False, options, self._last)
        code = raw["info"]["status_val"]
        if code == scs.SIGINT:  # SCS swallows Ctrl-C
            signal.raise_signal(signal.SIGINT)
            return self.solve()  # this process ignores it
        if code not in (scs.SOLVED, scs.SOLVED_INACCURATE):
            return "time-limit" if time.perf_counter() >= self.deadline_s else "solver-failed"
        self.program.unpack(chain.invert(raw, inverse))
        return "done" if code == scs.SOLVED else "inaccurate"
