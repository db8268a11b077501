"""Measuring what a pushed answer really gives, and going back if it is clearly worse."""

from dataclasses import dataclass

import numpy as np

from controller.rate import db_per_subcarrier, sum_bits
from testbed.lab.air import Air

CLEARLY_DB = 1.0
SUSPECT_DB = 2.0  # a fall this large since the last cycle is worth a second look at the old pattern


@dataclass(frozen=True, eq=False)
class Answer:
    states: np.ndarray
    """(2, M) the board's states."""
    matching: np.ndarray


@dataclass(frozen=True, eq=False)
class Verified:
    answer: Answer
    snr: np.ndarray
    """(3, N) measured by pilots."""
    bits: float
    clipped: bool
    shown_s: tuple[float, ...]


def verify(air: Air, answer: Answer) -> Verified:
    """The answer must have just been loaded."""
    snr, clipped, shown_s = np.zeros((3, air.waveform.subcarriers)), False, []
    for slot in (0, 1):
        if slot:
            air.devices.board.select(slot)
        snr[list(air.links[slot])], clipped_now = air.measure(slot)
        clipped |= clipped_now
        shown_s.append(air.devices.clock.now_s())
    return Verified(answer, snr, sum_bits(snr, answer.matching), clipped, tuple(shown_s))


def restore(air: Air, answer: Answer) -> Verified:
    air.devices.board.load(answer.states)
    return verify(air, answer)


def keep_better(air: Air, new: Verified, old: Verified) -> Verified:
    """Leaves the better of the two on the board. The old one is measured again, as the channel may have moved."""
    count = air.waveform.subcarriers
    if db_per_subcarrier(old.bits - new.bits, count) < SUSPECT_DB:
        return new
    again = restore(air, old.answer)
    return again if db_per_subcarrier(again.bits - new.bits, count) > CLEARLY_DB else restore(air, new.answer)
