"""Sounding around the pushed pattern, which takes in the coupling between neighbouring elements.

Coupling makes an element's gain depend on its neighbours' states. A usual sweep switches them all, so it measures each
gain among random neighbours, and their products leak into other gains. Here only the elements of one colour of a
chessboard switch, while their neighbours keep the pushed states. The channel is then linear in what switches, and the
gains are the true slopes at the pushed pattern. They hold only while the neighbours stay as they are, so each cycle
improves one colour, and the colours take turns. No step can then lose, but nothing can be predicted either.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from controller.estimation.estimate import Estimate
from controller.estimation.sweep.switching import capture_samples
from firmware_iface.walsh_sweep import BLOCK_ROWS, period
from testbed.lab.parts import Parts
from testbed.lab.planning.model import ageing_db
from testbed.lab.planning.plan import Plan, sweep_rows
from testbed.lab.reading import Reading, to_db
from testbed.lab.sounders.protocol import Forecast, Lap, Sounding, untimed

WORTH_DB = 0.25  # that it must promise before it starts
MOTION_MARGIN = 1.5  # new patterns must first be sent to the board, so more time passes before the third sounding
STALENESS = 1.5  # in periods: the mean age of the two colours' gains, against one for a usual sweep
SMOOTHING = 0.2  # the share of the newest cycle in the loss to motion
REST = 10  # usual soundings after it has stopped, in which the tracker measures the motion again
COUPLED = (
    "the elements couple, so from now on half of them at a time are sounded around the pushed pattern; such cycles "
    'show no random patterns to compare with, and loop.sounding = "sweep" turns this off'
)


class AroundSounder:
    """A `Sounder` that sweeps as usual, unless coupling costs more than the older gains of sounding around would.

    To find out, its first sounding takes three sweeps.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._usual = parts.sounder
        self.coupling_db: float | None = None
        """What coupling costs a usual sweep, once that has been measured."""
        self._is_around = False
        self._turn = 0
        self._last: Sounding | None = None
        self._motion_db = 0.0  # by which the pushed patterns have lately fallen short of their soundings
        self._rest = 0

    @property
    def forecast(self) -> Forecast:
        usual = self._usual.forecast
        if not self._is_around:
            return usual
        plan = self._whole_plan(usual.plan)
        longer = plan.cycle_s / usual.plan.cycle_s
        return Forecast(plan, usual.cycle_s * longer, usual.period_s * longer, usual.shortest_coherence_s * longer)

    def sound(self, lap: Lap = untimed, limit_s: float = math.inf) -> Sounding:
        if self._is_around:
            sounding = self._sound_around(lap, limit_s)
        elif self.coupling_db is None and self._can_go_around(self._usual.forecast.plan):
            sounding = self._measure_coupling(lap, limit_s)
        else:
            sounding = self._usual.sound(lap, limit_s)
        self.coupling_db = self.coupling_db or 0.0
        if self._is_around and (sounding.failed or self._motion_db > self.coupling_db):
            self._is_around = False
            self._rest = 0 if sounding.failed else REST
            self._motion_db = 0.0
        self._last = sounding
        return sounding

    def learn(self, spent_s: float, snr: float, decay: float | None) -> None:
        if self._last and self._last.plan.around:  # it says nothing of what a usual sweep would cost or find
            return
        self._usual.learn(spent_s, snr, decay)
        self._rest = max(self._rest - 1, 0)
        self._is_around = not self._rest and self._promise_db() > WORTH_DB
        if self._is_around:
            self._parts.acquirer.warn("coupling", COUPLED)

    def _promise_db(self) -> float:
        planner = self._usual.planner
        usual = planner.plan
        if not (self.coupling_db and self._parts.acquirer.has_pushed and self._can_go_around(usual)):
            return 0.0
        around = self._whole_plan(usual)
        usual_db = ageing_db(planner.period_s(usual), planner.decay, self._parts.settings.loop.tracking)
        around_db = ageing_db(STALENESS * planner.period_s(around), planner.decay, predicts=False)
        return self.coupling_db + usual_db - around_db if planner.fits(around) else 0.0

    def _can_go_around(self, plan: Plan) -> bool:
        """Not with groups, whose elements are neighbours, nor where every element's true gain is needed."""
        settings = self._parts.settings
        if not plan.dwell_s or settings.loop.sounding != "auto" or settings.seeks_nulls or settings.loop.estimator:
            return False
        if settings.solver.method in ("random", "relay-only", "learned") or ":" in settings.solver.method:
            return False  # these may not keep a state that is best kept
        counts = [int(self._of_colour(colour).sum()) for colour in (0, 1)]
        return plan.count == sum(counts) and min(counts) >= BLOCK_ROWS

    def _measure_coupling(self, lap: Lap, limit_s: float) -> Sounding:
        """Two sweeps of the same patterns differ by noise and motion. Other patterns add the leaks of coupling."""
        first, second = (self._usual.sound(lap, limit_s) for _ in range(2))
        self._usual.sweeps.redraw()
        third = self._usual.sound(lap, limit_s)
        if not (first.failed or second.failed or third.failed) and first.plan is third.plan:
            excesses = []
            for hop in self._parts.settings.hops:
                one, two, three = (sounding.estimates[hop] for sounding in (first, second, third))
                excesses.append(
                    _distance(two, three) - MOTION_MARGIN * _distance(one, two) - two.missing - three.missing
                )
            # Half of the distance is each sweep's error. Not using the true slopes loses about as much again.
            self.coupling_db = 10 * math.log10(1 + max(float(np.mean(excesses)), 0))
        return third

    def _sound_around(self, lap: Lap, limit_s: float) -> Sounding:
        acquirer, settings = self._parts.acquirer, self._parts.settings
        usual = self._usual.planner.plan
        self._turn += 1
        half = self._half_plan(usual, self._turn)
        sounding = Sounding(self._whole_plan(usual))
        acquirer.prepare(half.samples)
        lap("prepare")
        end_s = acquirer.clock.now_s() + limit_s
        live = usual.groups >= 0
        snr_db = {}
        shown_s = []
        for links in settings.slots:
            pushed = acquirer.pushed[min(links[0].slot, len(acquirer.pushed) - 1)]
            part = self._usual.sweeps.sound_around(half, links, pushed, lap, end_s - acquirer.clock.now_s())
            acquirer.select(links[0].slot)
            shown_s.append(acquirer.clock.now_s())
            sounding.times_s.update(part.times_s)
            sounding.rejections.update(part.rejections)
            sounding.lost.update(part.lost)
            reflections = settings.surface.table[pushed[live]]
            for link, estimate in part.estimates.items():
                sounding.estimates[link] = of_all_elements(estimate, half.groups[live] >= 0, reflections)
                power = cast(np.ndarray, estimate.reference_power)
                snr_db[link.name] = to_db(power)
                if link.hop and self._last and self._last.plan.around:
                    promised = np.abs(self._last.estimates[link].links @ np.append(reflections, 1)) ** 2
                    self._motion_db += SMOOTHING * (float(to_db(promised.mean() / power.mean())) - self._motion_db)
                if link.hop:  # the sweep's reference is the pushed pattern, so the AGC has heard it
                    acquirer.radios.receivers[link.receiver].heard_peak(0.0, focused=True)
        lap("sound")
        if sounding.failed:
            return sounding
        return replace(sounding, reading=Reading(snr_db, None, False, tuple(shown_s), doubt=acquirer.doubt))

    def _of_colour(self, colour: int) -> np.ndarray:
        """(M,) bool: the live elements on the white squares, or on the black."""
        surface = self._parts.settings.surface
        return (np.indices(surface.shape).sum(axis=0).ravel() % 2 == colour) & ~surface.dead

    def _half_plan(self, usual: Plan, turn: int) -> Plan:
        """Each element of one colour is a group. All others have none, and keep their states."""
        switched = self._of_colour(turn % 2)
        # In a full sweep, only the marker would switch the first group, whose gain would collect all the leaks.
        if switched.sum() == sweep_rows(int(switched.sum())):
            switched[np.random.default_rng(turn).choice(np.flatnonzero(switched))] = False
        count = int(switched.sum())
        patterns = period(sweep_rows(count))
        samples = capture_samples(patterns, cast(float, usual.dwell_s) * self._parts.settings.waveform.sample_rate_hz)
        groups = np.where(switched, np.cumsum(switched) - 1, -1)
        return replace(usual, groups=groups, count=count, patterns=patterns, samples=samples)

    def _whole_plan(self, usual: Plan) -> Plan:
        """As the loop sees it. Each slot has a sweep of its own, whose planes must be sent, and none overlaps."""
        half = self._half_plan(usual, self._turn + 1)
        costs = self._parts.costs
        slots = len(self._parts.settings.slots)
        masks = sweep_rows(half.count).bit_length() - 1
        slot_s = 4 * costs.show_s + 2 * costs.switch_s + costs.capture_s + half.samples * costs.sample_s
        cycle_s = masks * costs.show_s + slots * slot_s + costs.load_s
        return replace(usual, patterns=half.patterns, samples=half.samples, cycle_s=cycle_s, around=True)


def of_all_elements(half: Estimate, switched: np.ndarray, reflections: np.ndarray) -> Estimate:
    """From the gains of the elements that `switched`, (G,) bool, under which the others are best left as they are.

    The last column of `half` is the direct path plus what those others reflected, with their (G,) `reflections`. They
    share half of it equally. That is exact while they keep their states, and any change of state only weakens it.
    """
    rest = half.links[:, -1] / 2
    links = np.empty((len(rest), len(switched) + 1), complex)
    held = reflections[~switched]
    links[:, np.flatnonzero(switched)] = half.links[:, :-1]
    links[:, np.flatnonzero(~switched)] = np.outer(rest, held.conj() / (np.vdot(held, held).real + 1e-30))
    links[:, -1] = rest
    return replace(half, links=links)


def _distance(one: Estimate, other: Estimate) -> float:
    """The squared difference of the elements' gains over their power, at each subcarrier's best phase."""
    gains = one.links[:, :-1]
    others = other.links[:, :-1]
    power = (np.vdot(gains, gains).real + np.vdot(others, others).real) / 2
    return float(2 - 2 * np.abs(np.vecdot(gains, others)).sum() / (power + 1e-300))
