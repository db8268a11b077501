"""Going back to the last answer when a new one measures worse.

A beam forgives small errors in the estimate, so there this only guards against a bad answer. A null does not: of two
patterns that are predicted alike, one may be decibels deeper on the air. Keeping the one that measures better is then
what deepens it.
"""

from collections.abc import Callable

import numpy as np

from controller.solver import METHODS
from testbed.experiments.loop.answer import Answer, Outcome
from testbed.lab.settings import Settings

BASELINES = ("random", "relay-only")  # never taken back, or they would not be baselines
CLEARLY_DB = 1.0  # two readings of one beam, a few milliseconds apart, differ by far less
CLEARLY_FOR_NULLS_DB = 0.15  # about the noise in a reading
SUSPECT = 2.0  # a fall of so many times that, since the last cycle, is worth a second look at the old pattern


def may_roll_back(settings: Settings) -> bool:
    """What a user's own method seeks is known only if the bench file names the objective."""
    if settings.solver.method in METHODS:
        return settings.solver.method not in BASELINES
    return "objective" in settings.solver.model_fields_set


def foreseen_fall_db(old: Answer, links: np.ndarray, groups: np.ndarray, settings: Settings) -> float:
    """How much worse an answer is on these newer (links, N, G + 1) gains than on those that it was solved for."""
    if not np.array_equal(old.groups, groups):
        return 0.0
    objective = settings.objective
    snr = objective.snrs(links, old.reflection)
    return max(objective.difference_db(objective.value(old.predicted_snr), objective.value(snr), snr), 0.0)


def keep_better(
    new: Outcome, old: Outcome, settings: Settings, try_again: Callable[[Answer], Outcome], motion_db: float = 0.0
) -> Outcome:
    """Leaves the better answer on the board, which holds `new`. `try_again` pushes an answer and measures it.

    `motion_db` is the fall that the channel's motion alone would explain.
    """
    clearly_db = CLEARLY_FOR_NULLS_DB if settings.seeks_nulls else CLEARLY_DB

    def lead_db(other: Outcome) -> float:
        return settings.objective.difference_db(other.value, new.value, other.snr)

    is_same = np.array_equal(new.answer.states, old.answer.states)
    if is_same or _is_unsure(new) or lead_db(old) < SUSPECT * clearly_db + motion_db:
        return new
    old = try_again(old.answer)  # the channel may have moved since it was measured
    if not _is_unsure(old) and lead_db(old) > clearly_db:
        return old
    return try_again(new.answer)


def _is_unsure(outcome: Outcome) -> bool:
    return outcome.reading.jammed or outcome.reading.doubtful
