"""Measuring what a pushed answer really gives, and going back if it is clearly worse."""

from dataclasses import dataclass

import numpy as np

from controller.rate import db_per_subcarrier
from testbed.lab.lab import Lab
from testbed.lab.reading import Reading

CLEARLY_DB = 1.0  # two readings of one pattern, a few milliseconds apart, differ by far less
SUSPECT_DB = 2.0  # a fall this large since the last cycle is worth a second look at the old pattern


@dataclass(frozen=True, eq=False)
class Answer:
    states: np.ndarray
    """(slots, M) the board's states."""
    matching: np.ndarray
    stand_in: str | None = None
    """The method that found it, if that is not the bench's."""


@dataclass(frozen=True, eq=False)
class Verified:
    answer: Answer
    reading: Reading

    @property
    def bits(self) -> float:
        return self.reading.sum_bits or 0.0


def verify(lab: Lab, answer: Answer) -> Verified:
    """The answer must have just been applied."""
    return Verified(answer, lab.measure(*(link.name for link in lab.settings.links)))


def restore(lab: Lab, answer: Answer) -> Verified:
    lab.apply(answer.states, answer.matching)
    return verify(lab, answer)


def keep_better(lab: Lab, new: Verified, old: Verified) -> Verified:
    """Leaves the better of the two on the board. The old one is measured again, as the channel may have moved."""
    count = lab.settings.waveform.subcarriers
    if new.reading.jammed or db_per_subcarrier(old.bits - new.bits, count) < SUSPECT_DB:
        return new
    again = restore(lab, old.answer)
    better = not again.reading.jammed and db_per_subcarrier(again.bits - new.bits, count) > CLEARLY_DB
    return again if better else restore(lab, new.answer)
