"""Which search serves which of `beamform`'s objectives, and the compiled one of the named objectives."""

import time
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from controller.beamforming import nulls
from controller.beamforming.any_objective import improve_guesses, try_every_pattern
from controller.beamforming.effort import Effort, run_search
from controller.beamforming.reception import Reception

# In the order of the kernel's kinds: the effort for continuous phases, and for states. Each was tuned on tapped,
# ray-traced and independent channels of 64 elements.
EFFORTS = {
    "sum-rate": (Effort(12, 1, 40, 3e-3, 3), Effort(6, 1, 4, 3e-3, 3, state_steps=4, sweeps=12)),
    "min-rate": (Effort(3, 3, 15, 3e-3, 3), Effort(3, 1, 10, 3e-3, 3, sweeps=40, hot=0.15, cold=0.025)),
    "secrecy": (Effort(2, 3, 150, 3e-4, 3), Effort(2, 3, 50, 1e-3, 3, sweeps=80, hot=0.07, cold=0.005)),
    "null": (Effort(0, 1, 1000, 1e-4, 3), Effort(0, 1, 20, 1e-2, 3, sweeps=40, hot=0.15, cold=0.05)),
}
KINDS = {name: kind for kind, name in enumerate(EFFORTS)}
GUESSING = Effort(2, 3, 20, 3e-3, 2)
MOST_TRIED_SNRS = 2**21  # up to so many SNRs in all, every pattern is tried
SECONDS_PER_SNR = 3e-8  # about what that takes, with a margin


@cache
def load_kernels(objective: str, continuous: bool) -> Any:
    """Compiles or loads what this objective needs, so that no time limit pays for it. Returns the main kernel."""
    if objective == "null":
        nulls.load_kernel(continuous)
    elif objective not in EFFORTS:
        import_module("scipy.optimize")
    return import_module("controller.kernels.objectives.receivers").search_receivers


def search_pattern(reception: Reception, objective: str) -> tuple[np.ndarray, bool]:
    """The best (M,) reflection found, perhaps only to float32 precision, and whether the time sufficed."""
    table = reception.table
    if table is not None and _can_try_every_pattern(reception, len(table)):
        return try_every_pattern(reception, table), True
    if objective not in EFFORTS:
        return improve_guesses(reception, _guesses(reception))
    if objective == "null" and table is None and (perfect := nulls.null_exactly(reception)) is not None:
        return perfect, True
    found, done = _search(reception, objective, EFFORTS[objective][table is not None])
    if objective == "null" and table is not None and done:
        return nulls.deepen(reception, table, found)
    return found, done


def _can_try_every_pattern(reception: Reception, states: int) -> bool:
    snrs = states ** min(reception.cascaded.shape[2], 32) * reception.direct.size
    return snrs <= MOST_TRIED_SNRS and time.perf_counter() + snrs * SECONDS_PER_SNR < reception.deadline_s


def _search(reception: Reception, objective: str, effort: Effort) -> tuple[np.ndarray, bool]:
    direct, cascaded, _, table, start, deadline_s, seed = reception
    kind = KINDS["sum-rate" if len(direct) == 1 and objective != "null" else objective]  # all the same for one receiver
    kernel = load_kernels("sum-rate", True)
    found, worths, done = run_search(
        kernel, (direct, cascaded, kind), cascaded.shape[2], table, start, effort, seed, deadline_s
    )
    return found[worths.argmax()], done


def _guesses(reception: Reception) -> np.ndarray:
    """(guesses, M) continuous answers to the named objectives, with each receiver favoured in turn.

    An objective that the search does not know may be flat around a random pattern, as secrecy is, and these often lie
    on its slopes.
    """
    everyone = np.arange(len(reception.direct))
    tasks = [("sum-rate", everyone), ("null", everyone)]
    if len(everyone) > 1:
        tasks += [("min-rate", everyone)]
        tasks += [("secrecy", np.roll(everyone, -first)) for first in everyone]
        tasks += [("sum-rate", everyone[[only]]) for only in everyone]
    guesses = []
    for objective, chosen in tasks:
        direct, cascaded = reception.direct[chosen], reception.cascaded[chosen]
        part = reception._replace(direct=direct, cascaded=cascaded, table=None, start=None)
        guesses.append(_search(part, objective, GUESSING)[0])
        if reception.is_late:
            break
    return np.array(guesses)
