"""Measuring what each pushed answer really gives: by pilots of its own, or by the next cycle's sounding.

Pilots under the pushed patterns are the real test, but they take as long as a sounding. The next sweep measures every
element's channel afresh anyway, which gives the answer's SNRs too, provided that the surface is as its table says.
So the sweep is used only while pilots, taken at the start and every so often, find that to be so.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from controller.rate import db_per_subcarrier, sum_bits
from testbed.experiments.loop.payload import send_payload
from testbed.experiments.loop.shortfall import EXPLANATIONS, ShortfallMonitor
from testbed.experiments.loop.solving import Answer
from testbed.experiments.loop.stopwatch import Stopwatch
from testbed.lab.lab import Lab
from testbed.lab.reading import FLOOR_DB, Reading, to_db
from testbed.lab.sounding import Sounding
from testbed.records.cycle import Cause, Cycle

BASELINES = ("random", "relay-only")  # never taken back, or they would not be baselines
CLEARLY_DB = 1.0  # two readings of one pattern, a few milliseconds apart, differ by far less
SUSPECT_DB = 2.0  # a fall this large since the last cycle is worth a second look at the old pattern
AGREE_DB = 0.5  # the most that a sounding may flatter an answer, against its pilots
MOST_MOTION_DB = 2.0  # of that, put down to motion: a pattern that depends on it more is not being followed anyway
MOST_LOST = 0.25  # of a sounding's pilots: with more lost to bursts, a shortfall says nothing of the surface or motion
AGREEMENTS = 3  # in a row, once the two have disagreed: a moving channel can hide a wrong table now and then
RECHECK_S = 5.0  # pilots this often take 1% of the time, with the new noise floor that follows them


@dataclass(frozen=True, eq=False)
class _Pushed:
    cycle: Cycle
    answer: Answer
    reading: Reading | None = None
    """By pilots; None while it waits for the next sounding."""


class Verifier:
    def __init__(self, lab: Lab, modulation: str | None, rng: np.random.Generator) -> None:
        """With a modulation, a payload crosses the bench under each answer too."""
        self._lab, self._settings, self._modulation, self._rng = lab, lab.settings, modulation, rng
        self._shortfall = ShortfallMonitor()
        self._last: _Pushed | None = None
        self._is_fresh = False  # whether pilots measured `_last` in the cycle before this
        self._agreements, self._pilots_s = AGREEMENTS - 1, -math.inf
        self.finished: deque[Cycle] = deque()
        """Cycles that have been verified, oldest first."""

    @property
    def answer(self) -> Answer | None:
        """The last that was pushed and kept."""
        return self._last.answer if self._last else None

    @property
    def wants_pilots(self) -> bool:
        """They cost little beside a stepped sounding or a payload."""
        if self._settings.loop.verify == "pilots" or self._modulation or not self._lab.planner.plan.dwell_s:
            return True
        return self._agreements < AGREEMENTS or self._lab.clock.now_s() > self._pilots_s + RECHECK_S

    def verify(self, cycle: Cycle, answer: Answer, by_pilots: bool, watch: Stopwatch) -> None:
        """Takes a cycle whose answer has just been pushed. Without pilots, it waits for the next sounding."""
        if by_pilots:
            self._keep(*self._choose_by_pilots(cycle, answer), watch)
        else:
            watch.lap("verify")
            self._last = _Pushed(replace(cycle, stage_s=dict(watch.stage_s)), answer)

    def hold(self, cycle: Cycle, watch: Stopwatch) -> None:
        """After a rejected sounding, which is never used: the last answer goes back on the board."""
        if self._last is None:
            self._lab.select(0)  # ends the sweep
            self.finished.append(cycle)
            return
        last, reading = self._last, self._restore(self._last.answer)
        if last.reading is None:
            self._finish(last.cycle, last.answer, reading, "pilots")
        self._keep(replace(cycle, held=True), last.answer, reading, watch)

    def fail(self, cycle: Cycle) -> None:
        """After a device failed. An answer that was still waiting is not known to have worked either."""
        if self._last and self._last.reading is None:
            self.finished.append(self._last.cycle.because(Cause.NOT_VERIFIED, f"not verified: {cycle.note}"))
            self._last = None
        self._is_fresh, self._agreements = False, min(self._agreements, AGREEMENTS - 1)
        self.finished.append(cycle)

    def check_model(self, sounding: Sounding, decay: float | None) -> None:
        """If pilots verified the last answer, compares them with this sounding. `decay` is `Coherence.decay`."""
        last, fresh, self._is_fresh = self._last, self._is_fresh, False
        if not fresh or not last or not last.reading or last.reading.jammed or last.reading.clipped:
            return
        if np.array_equal(last.answer.groups, sounding.plan.groups):
            # The answer was meant for the time after the pilots, so motion may make the sounding read higher.
            gap_s = max(sounding.times_s.values()) - last.reading.times_s[0]
            motion_db = min(10 / math.log(10) * (decay or 0.0) * gap_s**2, MOST_MOTION_DB)
            excess_db = self._db(self._read_sounding(sounding, last.answer)) - self._db(last.reading) - motion_db
            self._agreements = self._agreements + 1 if excess_db < AGREE_DB else 0
            self._shortfall.add_model_error(excess_db)

    def use_sounding(self, sounding: Sounding) -> None:
        """Verifies the answer that was waiting for it, if one was."""
        if (last := self._last) and last.reading is None:
            self._last = replace(last, reading=(reading := self._read_sounding(sounding, last.answer)))
            self._finish(last.cycle, last.answer, reading, "sounding")

    def _choose_by_pilots(self, cycle: Cycle, answer: Answer) -> tuple[Cycle, Answer, Reading]:
        """Measures the answer that has just been pushed, and goes back to the last if that is clearly better."""
        old, reading = self._last, self._measure()
        cycle = self._judged(cycle, reading)
        may_go_back = not reading.jammed and self._settings.solver.method not in BASELINES
        if may_go_back and old and old.reading and self._db(old.reading) - self._db(reading) >= SUSPECT_DB:
            again = self._restore(old.answer)  # the channel may have moved since it was measured
            if not again.jammed and self._db(again) - self._db(reading) > CLEARLY_DB:
                cycle = cycle.because(Cause.ROLLED_BACK, "the new pattern measured clearly worse than the old one")
                cycle, answer, reading = replace(cycle, held=True), old.answer, again
            else:
                reading = self._restore(answer)
        return cycle, answer, reading

    def _measure(self) -> Reading:
        reading = self._lab.measure(*(link.name for link in self._settings.links))
        self._pilots_s = self._lab.clock.now_s()
        return reading

    def _restore(self, answer: Answer) -> Reading:
        self._lab.apply(answer.states, answer.matching)
        return self._measure()

    def _read_sounding(self, sounding: Sounding, answer: Answer) -> Reading:
        """The answer's SNRs on this sounding's own estimates, less what their errors add."""
        snrs = {}
        for link, estimate in sounding.estimates.items():
            reflection = answer.reflection[link.slot]
            power = np.abs(estimate.links[:, :-1] @ reflection + estimate.links[:, -1]) ** 2
            snrs[link] = np.maximum(power - estimate.variance * np.vdot(reflection, reflection).real, 0)
        bits = sum_bits(self._settings.snr_rows(snrs), answer.matching)
        return Reading({link.name: to_db(snr) for link, snr in snrs.items()}, bits, False, ())

    def _judged(self, cycle: Cycle, reading: Reading) -> Cycle:
        spoilt = reading.jammed or reading.clipped or (cycle.lost_to_interference or 0) > MOST_LOST
        if cycle.sum_bits_predicted is None or spoilt:
            return cycle
        count = self._settings.waveform.subcarriers
        cause = self._shortfall.add(db_per_subcarrier(cycle.sum_bits_predicted, count) - self._db(reading))
        return replace(cycle, shortfall=cause).because(Cause.SHORTFALL, EXPLANATIONS[cause]) if cause else cycle

    def _keep(self, cycle: Cycle, answer: Answer, reading: Reading, watch: Stopwatch) -> None:
        watch.lap("verify")
        if self._modulation:
            cycle = replace(cycle, payload=send_payload(self._lab, answer.matching, self._modulation, self._rng))
            watch.lap("payload")
        cycle = replace(cycle, stage_s=dict(watch.stage_s))
        self._last, self._is_fresh = _Pushed(cycle, answer, reading), True
        self.finished.append(self._with(cycle, answer, reading, "pilots"))

    def _finish(
        self, cycle: Cycle, answer: Answer, reading: Reading, verified_by: Literal["pilots", "sounding"]
    ) -> None:
        """A cycle that was waiting."""
        self.finished.append(self._with(self._judged(cycle, reading), answer, reading, verified_by))

    def _with(
        self, cycle: Cycle, answer: Answer, reading: Reading, verified_by: Literal["pilots", "sounding"]
    ) -> Cycle:
        unheard = np.full(self._settings.waveform.subcarriers, FLOOR_DB)
        if reading.clipped:
            cycle = cycle.because(Cause.CLIPPED, "the measurement clipped; lower rx_gain_db or tx_gain_db")
        if reading.jammed:
            note = "interference destroyed the measurement, so its SNRs are not to be trusted"
            cycle = cycle.because(Cause.JAMMED, note)
        return replace(
            cycle,
            states=answer.states,
            matching=answer.matching,
            stand_in=answer.stand_in,
            verified_by=verified_by if self._lab.costs.reading == "pilots" else "instrument",
            sum_bits_measured=reading.sum_bits,
            snr_db=dict.fromkeys(self._lab.links, unheard) | reading.snr_db,
            shown_s=reading.times_s,
            value_predicted=cycle.sum_bits_predicted,
            value_measured=reading.sum_bits,
            value_baseline=cycle.sum_bits_baseline,
        )

    def _db(self, reading: Reading) -> float:
        return db_per_subcarrier(reading.sum_bits or 0.0, self._settings.waveform.subcarriers)
