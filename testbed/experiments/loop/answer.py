"""An answer as the board takes it, and what it turned out to be worth."""

from dataclasses import dataclass

import numpy as np

from testbed.lab.reading import Reading, to_db
from testbed.lab.settings import Settings
from testbed.lab.sounders.protocol import Sounding


@dataclass(frozen=True, eq=False)
class Answer:
    states: np.ndarray
    """(slots, M) the board's states."""
    matching: np.ndarray
    power: np.ndarray | None
    """(slots, N) each sender's weights on its subcarriers. None for equal powers."""
    groups: np.ndarray
    reflection: np.ndarray
    """(slots, G) of the groups."""
    predicted_snr: np.ndarray
    """(links, N) linear, at equal powers."""
    sounded_s: float
    """When the channel that it was solved for was last measured."""
    stand_in: str | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    answer: Answer
    reading: Reading
    snr: np.ndarray
    """(links, N) the reading's linear SNRs, as the objective takes them."""
    value: float


def outcome_of(answer: Answer, reading: Reading, settings: Settings) -> Outcome:
    heard = [link for link in settings.links if link.name in reading.snr_db]
    snr = settings.snr_rows({link: 10 ** (reading.snr_db[link.name].astype(float) / 10) for link in heard})
    return Outcome(answer, reading, snr, settings.objective.value(snr, answer.matching, answer.power))


def infer_outcome(answer: Answer, sounding: Sounding, settings: Settings) -> Outcome | None:
    """What a sounding's estimates say of an answer, less what their errors add. None if their groups differ."""
    if not np.array_equal(answer.groups, sounding.plan.groups):
        return None
    snr_db = {}
    for link, estimate in sounding.estimates.items():
        reflection = answer.reflection[link.slot]
        power = np.abs(estimate.links[:, :-1] @ reflection + estimate.links[:, -1]) ** 2
        snr_db[link.name] = to_db(power - estimate.variance * np.vdot(reflection, reflection).real)
    return outcome_of(answer, Reading(snr_db, None, clipped=False, times_s=(), doubt=sounding.doubt), settings)
