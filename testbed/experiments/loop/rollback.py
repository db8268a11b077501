"""Going back to the last answer when a new one measures clearly worse."""

from collections.abc import Callable

from controller.objective import Objective
from controller.solver import METHODS
from testbed.bench.sections import SolverSettings
from testbed.experiments.loop.answer import Answer, Outcome

BASELINES = ("random", "relay-only")  # never taken back, or they would not be baselines
CLEARLY_DB = 1.0  # two readings of one pattern, a few milliseconds apart, differ by far less
SUSPECT_DB = 2.0  # a fall this large since the last cycle is worth a second look at the old pattern


def may_roll_back(solver: SolverSettings) -> bool:
    """What a user's own method seeks is known only if the bench file names the objective."""
    if solver.method in METHODS:
        return solver.method not in BASELINES
    return "objective" in solver.model_fields_set


def keep_better(
    new: Outcome, old: Outcome, objective: Objective, try_again: Callable[[Answer], Outcome], motion_db: float = 0.0
) -> Outcome:
    """Leaves the better answer on the board, which holds `new`. `try_again` pushes an answer and measures it.

    `motion_db` is the fall that the channel's motion alone would explain.
    """
    if _is_unsure(new) or objective.difference_db(old.value, new.value, old.snr) < SUSPECT_DB + motion_db:
        return new
    old = try_again(old.answer)  # the channel may have moved since it was measured
    if not _is_unsure(old) and objective.difference_db(old.value, new.value, old.snr) > CLEARLY_DB:
        return old
    return try_again(new.answer)


def _is_unsure(outcome: Outcome) -> bool:
    return outcome.reading.jammed or outcome.reading.doubtful
