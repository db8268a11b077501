"""Finding what each pushed answer gave: measured under its own patterns, or inferred from the next sounding.

Measuring is the real test, but it takes nearly as long as a sounding. The next sweep gives the answer's SNRs too,
provided that the board latches what it is sent and the surface is as its table says. So inferring is allowed only while
measurements agree with it, and an inferred cycle is held back until a later measurement has confirmed it or not.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.rate import DB_PER_BIT
from testbed.experiments.loop.answer import Answer, Outcome, infer_outcome, outcome_of
from testbed.experiments.loop.shortfall import EXPLANATIONS, GROSS_DB, SHORT_DB, ShortfallMonitor
from testbed.lab.reading import FLOOR_DB
from testbed.lab.settings import Settings
from testbed.lab.sounders.protocol import Sounding
from testbed.records.cycle import Cause, Cycle

MOST_INFERRED = 8  # in a row: the ninth is measured and the tenth's sounding bears that out, so a lie lasts 10 cycles
AGREE_DB = 0.5  # the most that a sounding may flatter an answer, against its measurement
AGREEMENTS = 3  # in a row, once the two have disagreed: a moving channel can hide a wrong table now and then
MOST_MOTION_DB = 2.0  # of that, put down to motion: a pattern that depends on it more is not being followed anyway
MOST_LOST = 0.25  # of a sounding's pilots: with more lost to bursts, a shortfall says nothing of the surface or motion
CONTRADICTION = (
    "a later measurement fell far short of what the soundings infer, so these inferred SNRs are doubtful; "
    "check that the board latches what it confirms, with `ris-testbed doctor`"
)


class Verifier:
    """It touches no device. Tell it what happens, in any order, and take the cycles from `finished`."""

    def __init__(self, settings: Settings, measured_by: str, score: Callable[[Cycle], Cycle]) -> None:
        """`score` is given each cycle in turn as soon as its SNRs are known, and may add to it."""
        self._settings = settings
        self._measured_by = measured_by
        self._score = score
        self._shortfall = ShortfallMonitor()
        self._waiting: tuple[Cycle, Answer] | None = None
        self._sounding: Sounding | None = None
        self._decay = 0.0
        self._to_compare: Outcome | None = None  # the measurement since the last sounding, if there was a good one
        self._agreements = AGREEMENTS - 1
        self._inferred = 0  # cycles since the last good measurement
        self._held_back: list[Cycle] = []
        self._flatteries_db: list[float] = []  # of that measurement, by the soundings on each side of it
        self.standing: Outcome | None = None
        """The last answer whose SNRs are known."""
        self.finished: deque[Cycle] = deque()
        """Oldest first."""

    @property
    def wants_measurement(self) -> bool:
        """Whether the next answer must be measured."""
        return self._agreements < AGREEMENTS or self._inferred >= MOST_INFERRED

    def motion_db(self, measured: Outcome) -> float:
        """The power that a focused pattern may lose between the last sounding and a measurement, in either order."""
        sounded_s = self._sounding.times_s.values() if self._sounding else ()
        gap_s = max((abs(one_s - other_s) for one_s in sounded_s for other_s in measured.reading.times_s), default=0)
        return 10 / math.log(10) * self._decay * gap_s**2

    def pushed(self, cycle: Cycle, answer: Answer) -> None:
        """The cycle waits for a measurement or the next sounding, whichever comes first."""
        self._waiting = cycle, answer

    def sounded(self, sounding: Sounding, decay: float | None) -> None:
        """Takes in a sounding that did not fail. `decay` is `Coherence.decay`."""
        self._sounding = sounding
        self._decay = decay or 0.0
        if self._waiting and sounding.reading:
            cycle, answer = self._waiting
            self.measured(cycle, outcome_of(answer, sounding.reading, self._settings))
        if measured := self._to_compare:
            self._to_compare = None
            self._compare(measured, sounding)
        if self._waiting:
            cycle, answer = self._waiting
            if inferred := infer_outcome(answer, sounding, self._settings):
                self._finish(cycle, inferred, "sounding")
                self._inferred += 1
            else:
                self.stopped("the next sounding had other groups")

    def measured(self, cycle: Cycle, outcome: Outcome) -> None:
        """Takes in a cycle with its measurement. That of a held answer also serves the cycle that pushed it."""
        if self._waiting and self._waiting[0].number != cycle.number:
            self._finish(self._waiting[0], outcome, self._measured_by)
        self._finish(cycle, outcome, self._measured_by)
        self._to_compare = None if _is_spoilt(outcome) else outcome
        if not self._to_compare:
            if len(self._held_back) > 2 * MOST_INFERRED:  # no good measurement is coming
                self._release(GROSS_DB)
            return
        self._inferred = 0
        if self._held_back and self._sounding:
            self._note_flattery(outcome, self._sounding)
            flattery_db = min(self._flatteries_db, default=math.inf)
            if flattery_db < AGREE_DB:  # the next sounding is further off in time, and could only confuse this
                self._to_compare = None
            if flattery_db < SHORT_DB or cycle.held:
                self._release(GROSS_DB)

    def failed(self, cycle: Cycle) -> None:
        """Takes in a cycle that left no answer on the board."""
        if self._waiting and self._waiting[0].number == cycle.number:
            self._waiting = None
        self.stopped(cycle.note)
        self.finished.append(self._score(cycle))

    def stopped(self, reason: str) -> None:
        """Finishes every cycle now. An answer that was still waiting is not known to have worked."""
        self._release(GROSS_DB)
        if self._waiting:
            cycle = self._waiting[0].because(Cause.NOT_VERIFIED, f"not verified: {reason}")
            self._waiting = None
            self.finished.append(self._score(cycle))
        self._to_compare = None
        self._agreements = min(self._agreements, AGREEMENTS - 1)

    def _compare(self, measured: Outcome, sounding: Sounding) -> None:
        """Judges the soundings by the measurement just before this one."""
        inferred = infer_outcome(measured.answer, sounding, self._settings)
        if inferred is None or inferred.reading.doubtful:
            return self._release(GROSS_DB)
        # The answer was meant for the time after the measurement, so motion may make the sounding read higher.
        excess_db = self._settings.objective.difference_db(inferred.value, measured.value, inferred.snr)
        excess_db -= min(self.motion_db(measured), MOST_MOTION_DB)
        self._shortfall.add_model_error(excess_db)
        self._note_flattery(measured, sounding)
        agrees = excess_db < AGREE_DB and self._flatteries_db[-1] < SHORT_DB
        self._agreements = self._agreements + 1 if agrees else 0
        return self._release(SHORT_DB)

    def _note_flattery(self, measured: Outcome, sounding: Sounding) -> None:
        """How far a sounding overrates the measured answer, or any one of its hops, beyond what motion explains."""
        if inferred := infer_outcome(measured.answer, sounding, self._settings):
            value_db = self._settings.objective.difference_db(inferred.value, measured.value, inferred.snr)
            hop_db = self._worst_hop_db(inferred.snr, measured.snr)
            self._flatteries_db.append(max(value_db, hop_db) - self.motion_db(measured))

    def _release(self, limit_db: float) -> None:
        """Lets go what was held back. The inferred cycles are doubtful if every sounding flattered by the limit."""
        contradicted = min(self._flatteries_db, default=-math.inf) >= limit_db
        for cycle in self._held_back:
            is_doubtful = contradicted and cycle.snr_origin == "inferred"
            self.finished.append(cycle.because(Cause.CONTRADICTED, CONTRADICTION) if is_doubtful else cycle)
        if contradicted and self._held_back:
            self._agreements = 0
            self._shortfall.has_changed = True
        self._held_back = []
        self._flatteries_db = []

    def _finish(self, cycle: Cycle, outcome: Outcome, verified_by: str) -> None:
        cycle = self._score(_with_outcome(self._judged(cycle, outcome), outcome, verified_by, self._settings))
        self.standing = outcome
        self._waiting = None
        if self._held_back or cycle.snr_origin == "inferred":
            self._held_back.append(cycle)
        else:
            self.finished.append(cycle)

    def _judged(self, cycle: Cycle, outcome: Outcome) -> Cycle:
        """The cycle with the likely cause, if its outcomes keep falling short of their predictions."""
        lost = cycle.lost_to_interference or 0
        if cycle.value_predicted is None or _is_spoilt(outcome) or lost > MOST_LOST:
            return cycle
        if cycle.data:  # the link lets an answer age on purpose, and measures it at any age
            return cycle
        value_db = self._settings.objective.difference_db(cycle.value_predicted, outcome.value, outcome.snr)
        # A null is never as deep as predicted, so only a loss that a hop shows too is a sign of a fault.
        cause = self._shortfall.add(min(value_db, self._worst_hop_db(outcome.answer.predicted_snr, outcome.snr)))
        return replace(cycle, shortfall=cause).because(Cause.SHORTFALL, EXPLANATIONS[cause]) if cause else cycle

    def _worst_hop_db(self, expected_snr: np.ndarray, snr: np.ndarray) -> float:
        """The most that any hop's (links, N) SNRs fall short, in dB per subcarrier."""
        hops = len(self._settings.hops)
        return DB_PER_BIT * float(np.log2((1 + expected_snr[:hops]) / (1 + snr[:hops])).mean(axis=1).max())


def _is_spoilt(outcome: Outcome) -> bool:
    return outcome.reading.jammed or outcome.reading.clipped or outcome.reading.doubtful


def _with_outcome(cycle: Cycle, outcome: Outcome, verified_by: str, settings: Settings) -> Cycle:
    answer, reading = outcome.answer, outcome.reading
    if reading.clipped:
        cycle = cycle.because(Cause.CLIPPED, "the measurement clipped; lower rx_gain_db or tx_gain_db")
    if reading.jammed:
        cycle = cycle.because(Cause.JAMMED, "interference destroyed the measurement, so its SNRs are not to be trusted")
    if reading.doubt and reading.doubt not in cycle.notes:
        cycle = cycle.because(Cause.SUSPECT_READING, reading.doubt)
    unheard_db = np.full(settings.waveform.subcarriers, FLOOR_DB)
    return replace(
        cycle,
        states=answer.states,
        matching=answer.matching,
        power=answer.power,
        stand_in=answer.stand_in,
        verified_by=verified_by,
        value_measured=outcome.value,
        sum_bits_measured=settings.sum_bits(outcome.value, outcome.snr),
        snr_db={link.name: reading.snr_db.get(link.name, unheard_db) for link in settings.all_links},
        shown_s=reading.times_s,
    )
