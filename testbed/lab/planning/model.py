"""What a sounding is worth: how far its groups focus, and what its noise and its age take from that."""

import math
from functools import cache

import numpy as np

from controller.groups import gather
from controller.tracking.coherence import coherence_s
from controller.tracking.tracker import HISTORY

AGES = np.linspace(0, 2, 81)  # periods over the coherence time. Beyond the last, nothing of an estimate is left
IN_FORCE = 0.5 + np.array([1, 3, 5]) / 6  # periods after its sounding: an answer serves from a half to one and a half
PREDICTION_NOISE = 0.01  # of an estimate's power: the planner lengthens a sounding until it is about this good
FOLLOWED_DB = 3.0  # a channel counts as followed while its motion costs less


def independent_focus(groups: int) -> float:
    """The power of so many independent Rayleigh gains in phase, over their power at random phases."""
    return 1 + (groups - 1) * math.pi / 4


def measured_focus(links: np.ndarray, groups: np.ndarray) -> float:
    """As `independent_focus`, for (N, M + 1) gains of single elements in these (M,) groups, over the whole band."""
    gains = gather(links, groups, 0)[:, :-1]
    # The phases that suit the strongest part of the channel across the subcarriers.
    strongest = np.linalg.eigh(gains @ gains.conj().T)[1][:, -1].conj() @ gains
    focused = gains @ np.exp(-1j * np.angle(strongest))
    return float(np.sum(np.abs(focused) ** 2) / (np.sum(np.abs(links[:, :-1]) ** 2) + 1e-300))


def table_efficiency(table: np.ndarray) -> float:
    """The share of the focused power that is left once each element takes its best state: 4 / pi^2 for one bit."""
    turns = np.exp(2j * np.pi * (np.arange(360) + 0.5) / 360)
    return float(np.outer(turns, table).real.max(axis=1).mean() ** 2 / np.mean(np.abs(table) ** 2))


def ageing_db(period_s: float, decay: float | None, predicts: bool) -> float:
    """The mean loss of focused power while an answer is in force. `decay` is `Coherence.decay`."""
    return float(np.interp(period_s / coherence_s(decay or 0.0), AGES, _losses_db(predicts)))


def shortest_coherence_s(period_s: float) -> float:
    """That a loop of this period can follow by prediction."""
    return period_s / float(np.interp(FOLLOWED_DB, _losses_db(True), AGES))


@cache
def _losses_db(predicts: bool) -> np.ndarray:
    """At each of AGES, from the correlation exp(-decay lag^2) that the tracker fits.

    The focused power falls as the squared correlation of the channel with what the solver was given: the last estimate,
    or a Wiener filter on the last HISTORY.
    """
    past = -np.arange(HISTORY if predicts else 1)
    losses_db = []
    for decay in math.log(4) * AGES**2:
        among_past = np.exp(-decay * np.subtract.outer(past, past) ** 2) + PREDICTION_NOISE * np.eye(len(past))
        with_future = np.exp(-decay * np.subtract.outer(IN_FORCE, past) ** 2)
        weights = np.linalg.solve(among_past, with_future.mean(axis=0))
        losses_db.append(-10 * np.log10((with_future @ weights) ** 2 / (weights @ among_past @ weights)).mean())
    return np.array(losses_db) - losses_db[0]
