"""Sounding with a board's timer: it plays the training patterns again and again, and one capture holds them all."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np

from controller.estimation.estimate import Estimate, Interfered, Rejected
from controller.estimation.sweep.estimator import AUDIBLE, SweepEstimator
from controller.estimation.sweep.sequence import Layout, layout_of
from controller.groups import spread
from firmware_iface.board import SweepingBoard
from firmware_iface.walsh_sweep import Sweep
from testbed.bench.topology import Link
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.capture import Capture
from testbed.lab.estimators import Clipped, estimators_named
from testbed.lab.patterns import farthest_pair, opposites
from testbed.lab.planning.plan import Costs, Plan, sweep_rows
from testbed.lab.sounders.protocol import Lap, Sounding

MARGIN_DECAY = 0.98  # per sounding: a margin that one hiccup doubled is back within a second
# The share of a sweep's patterns that may stay lost to bursts. It costs a hop as much of its power, 0.2 dB: less
# than another capture's delay would. A link that is only overheard adds less to the rate, and so may lose more.
ENOUGH_MISSING, ENOUGH_MISSING_OVERHEARD = 0.05, 0.25
MOST_CAPTURES, OVERDUE_CAPTURES = 10, 3  # of one link; and once time is up, of one that has no estimate yet
FAINT_REFERENCE = 0.1  # of a random pattern's power: so faint a reference shows the carrier's phase poorly


class Sweeps:
    def __init__(self, acquirer: Acquirer, costs: Costs, rng: np.random.Generator) -> None:
        self._acquirer = acquirer
        self._clock = acquirer.clock
        self._radios = acquirer.radios
        self._settings = acquirer.settings
        self._costs = costs
        self._rng = rng
        self._estimator = estimators_named(self._settings.loop.estimator).sweep
        self._drawn_for: Plan | None = None
        self._swapped = np.zeros(0, int)  # (G,) 1 where the reference shows the second state of the group's pair
        self._sweep: Sweep | None = None
        self._patterns = np.zeros((0, 0), int)  # (P, G) one period of it
        self._layout: Layout | None = None
        self._gathered: dict[Link, SweepEstimator] = {}
        self._margins = 1.0

    def sound(self, plan: Plan, lap: Lap, limit_s: float) -> Sounding:
        """What bursts destroy is captured again while that fits within `limit_s` of the first pilot."""
        if plan is not self._drawn_for:  # new pairs keep this draw, so that the board is sent only two of its planes
            self._drawn_for = plan
            self._swapped = self._rng.integers(2, size=plan.count)
        pairs = self._pairs_for(plan)
        self._play(plan, np.where(self._swapped, pairs[::-1], pairs), 0)
        lap("prepare")
        # The last slot first: the relay has then finished sending when its own samples tie it up.
        sounding = self._gather(plan, self._settings.slots[::-1], lap, limit_s)
        if sounding.failed or any(_is_faint(sounding.estimates[link]) for link in self._settings.hops):
            self.redraw()  # so that an unlucky draw does not persist
        return sounding

    def sound_around(self, plan: Plan, links: Sequence[Link], states: np.ndarray, lap: Lap, limit_s: float) -> Sounding:
        """Of one slot, with the (M,) states as the reference. The elements that have no group keep theirs."""
        self._play(plan, self._with_opposites(states, plan), states)
        return self._gather(plan, [links], lap, limit_s)

    def redraw(self) -> None:
        """Gives the next sweep other patterns."""
        self._drawn_for = None

    def _gather(self, plan: Plan, slots: Sequence[Sequence[Link]], lap: Lap, limit_s: float) -> Sounding:
        sounding = Sounding(plan)
        self._gathered = {}
        end_s = self._clock.now_s() + limit_s
        late = self._capture_sweep(sounding, slots, lap, overlapped=True)
        self._margins = max(self._margins * MARGIN_DECAY, 1.0)
        # A radio that started late missed the end of the pilots. If a second, unhurried capture is good, that was it.
        failed = [link for link in sounding.failed if not isinstance(sounding.rejections[link], Clipped | Interfered)]
        if spoilt := [links for links in slots if {*late, *failed}.intersection(links)]:
            for link in [*late, *failed]:
                self._gathered.pop(link, None)
                sounding.captures.pop(link, None)
            self._capture_sweep(sounding, spoilt, lap, overlapped=False)
            self._margins *= 1 if sounding.failed else 2
        while wanted := self._incomplete(sounding, end_s - self._clock.now_s()):
            self._capture_sweep(sounding, wanted, lap, overlapped=False)
        return sounding

    def _incomplete(self, sounding: Sounding, left_s: float) -> list[list[Link]]:
        """The slot that lacks most of its patterns, if it is worth another capture, with the links that lack them."""
        costs = self._costs
        missing = {}
        overdue = left_s < 2 * costs.switch_s + costs.capture_s + sounding.plan.samples * costs.sample_s
        for link, gathered in self._gathered.items():
            most = (OVERDUE_CAPTURES if link in sounding.failed else 0) if overdue else MOST_CAPTURES
            enough = ENOUGH_MISSING if link.hop else ENOUGH_MISSING_OVERHEARD
            if gathered.missing > enough and len(sounding.captures[link]) < (most if link.hop else most // 3):
                missing[link] = gathered.missing - enough
        if not missing or any(isinstance(error, Clipped) for error in sounding.rejections.values()):
            return []
        slot = max(missing, key=lambda link: (link.hop, missing[link])).slot
        return [[link for link in missing if link.slot == slot]]

    def _play(self, plan: Plan, pairs: np.ndarray, others: np.ndarray | int) -> None:
        """Switches each group between its (2, G) states, the reference's first. A board keeps an unchanged sweep."""
        rows = sweep_rows(plan.count)
        codes = np.arange(plan.count) + (plan.count < rows)
        base, flipped = np.where(plan.groups < 0, others, spread(pairs, plan.groups))
        sweep = Sweep(base, flipped, spread(codes, plan.groups), rows)
        if self._sweep is None or not all(map(np.array_equal, vars(sweep).values(), vars(self._sweep).values())):
            self._sweep = sweep
            self._patterns = Sweep(pairs[0], pairs[1], codes, rows).patterns()
            self._layout = layout_of(self._settings.surface.table[self._patterns])
        cast(SweepingBoard, self._acquirer.take_board()).play(self._sweep, cast(float, plan.dwell_s))

    def _pairs_for(self, plan: Plan) -> np.ndarray:
        """(2, G) the two states between which each group switches.

        The other states are known only from the table, and its small errors fill a null. So where nulls are sought, one
        of the two is the pushed state. The estimate is then right for the pushed pattern, and nearly so around it.
        """
        table = self._settings.surface.table
        if not self._settings.seeks_nulls:
            return np.repeat(farthest_pair(table)[:, None], plan.count, axis=1)
        return np.sort(self._with_opposites(self._acquirer.pushed[0], plan), axis=0)

    def _with_opposites(self, states: np.ndarray, plan: Plan) -> np.ndarray:
        """(2, G) each group's state in an (M,) pattern, and the state that differs most from it."""
        own = np.zeros(plan.count, int)
        own[plan.groups[plan.groups >= 0]] = states[plan.groups >= 0]
        return np.array([own, opposites(self._settings.surface.table)[own]])

    def _capture_sweep(
        self, sounding: Sounding, slots: Sequence[Sequence[Link]], lap: Lap, overlapped: bool
    ) -> list[Link]:
        """One capture a link. While one slot's samples cross the USB and are estimated, the next is on the air.

        Nothing tells the host when a radio has its samples, so the sender is muted by the clock. Returns the links
        whose samples came so late that they may have missed the pilots' end, or heard the next slot's sender instead.
        """
        plan = sounding.plan
        costs = self._costs
        clock = self._clock
        air_s = plan.samples / self._settings.waveform.sample_rate_hz
        transfer_s = plan.samples * costs.sample_s - air_s
        # A capture and a mute reach their radios after about the same delay. The margin covers the difference.
        margin_s = self._margins * costs.switch_s / 2
        late: list[Link] = []
        foreign: list[Link] = []
        # A capture that began after its sender was muted arrives a whole air_s later than one that ended just then. The
        # limit lies half-way, since the costs are known only roughly.
        foreign_s = math.inf

        def collect(wait: Callable[[], list[Capture]], due_s: float) -> list[Capture]:
            due_s = max(due_s, clock.now_s() + margin_s / 4)  # samples that were waiting for the host are not late
            captures = wait()
            late.extend(capture.link for capture in captures if clock.now_s() > due_s)
            foreign.extend(capture.link for capture in captures if clock.now_s() > foreign_s)
            return captures

        pending: Callable[[], list[Capture]] = list
        for links in slots:
            with self._acquirer.sending(links[0].slot):
                prompt = all(self._radios.receivers[link.receiver].starts_promptly(plan.samples) for link in links)
                start_s = clock.now_s()
                wait = self._radios.listen(links, plan.samples, self._patterns, plan.dwell_s, plan.settle_s)
                earlier = pending()
                if {capture.link.receiver for capture in earlier} & {link.receiver for link in links}:
                    start_s = clock.now_s()  # that receiver begins only now
                self._estimate(sounding, earlier, lap)
                if overlapped and prompt and margin_s < transfer_s:
                    clock.sleep(start_s + air_s + margin_s - clock.now_s())
                    pending = partial(collect, wait, start_s + costs.capture_s + air_s + transfer_s + margin_s)
                else:
                    pending = wait().copy
                    start_s = clock.now_s() - costs.capture_s - air_s - transfer_s
                for link in links:  # an estimate stands for the mean time of its captures
                    middle_s = start_s + costs.capture_s + air_s / 2
                    count = len(sounding.captures.get(link, ()))
                    sounding.times_s[link] = (count * sounding.times_s.get(link, 0) + middle_s) / (count + 1)
            foreign_s = math.inf if links is slots[-1] else clock.now_s() + air_s / 2 + transfer_s
        self._estimate(sounding, pending(), lap)
        return foreign + [link for link in late if not _is_whole(sounding.estimates.get(link), plan)]

    def _estimate(self, sounding: Sounding, captures: list[Capture], lap: Lap) -> None:
        """Adds a capture of the sweep to what each of its links has gathered."""
        lap("sound")
        assert self._layout
        waveform, rate_hz = self._settings.waveform, self._settings.waveform.sample_rate_hz
        for capture in captures:
            link = capture.link
            dwell_samples = cast(float, capture.dwell_s) * rate_hz
            if link not in self._gathered:
                self._gathered[link] = SweepEstimator(self._layout, dwell_samples, waveform, capture.settle_s * rate_hz)
            own = sounding.captures.setdefault(link, [])
            gathered = self._gathered[link]
            own.append(capture)
            sounding.estimates.pop(link, None)
            sounding.rejections.pop(link, None)
            gathered.add(capture.samples, capture.noise)
            try:
                if any(one.clipped for one in own):
                    raise Clipped
                sounding.lost[link] = gathered.lost
                sounding.estimates[link] = self._estimator(gathered)
            except Rejected as error:
                sounding.rejections[link] = error
        lap("estimate")


def _is_whole(estimate: Estimate | None, plan: Plan) -> bool:
    """Whether the pilots surely lasted to the capture's end: the estimator would have missed them."""
    if estimate is None or estimate.missing:
        return False
    return float(np.median(estimate.powers)) * plan.symbols > 2 * AUDIBLE


def _is_faint(estimate: Estimate) -> bool:
    reference_power = cast(np.ndarray, estimate.reference_power).sum()
    return reference_power * len(estimate.powers) < FAINT_REFERENCE * estimate.powers.sum()
