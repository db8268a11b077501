"""Giving a plan's groups the shapes that suit the room, from a survey of every element's gain."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median

import numpy as np

from controller.estimation.estimate import Estimate
from controller.groups import MOST_SUITED, gather, suited_groups
from firmware_iface.clock import Clock
from testbed.lab.planning.plan import Plan
from testbed.lab.planning.planner import Planner
from testbed.lab.settings import Settings
from testbed.lab.sounders.protocol import Lap, Sounding

SURVEY_READINGS = 32, 600  # a slot: three for every two elements, within these limits
JUDGED = 3  # soundings, whose median counts, so that one fade says nothing
STALE = 0.5  # of their first power: groups that fall so far have lost their shape, or the link its strength
FIRST_PAUSE = 4.0  # between two surveys, in units of a survey's length
LEAST_PAUSE_S = 2.0  # a survey restarts the tracking, which takes some ten cycles to settle
BACK_OFF = 4.0  # on the pause, whenever a survey did not outlast it: a room that quick gains nothing from more


def survey_plan(settings: Settings, planner_for: Callable[[Settings], Planner]) -> Plan:
    """Sounds every element alone: as usual if that is quick, or else by few readings."""
    live = int(np.count_nonzero(~settings.surface.dead))
    loop = settings.loop.model_copy(update={"groups": None, "readings": None})
    plan = planner_for(replace(settings, loop=loop)).finest()
    if plan.count == live and (plan.dwell_s or plan.patterns <= 2 * live):
        return plan
    loop = loop.model_copy(update={"sounding": "stepped", "readings": int(np.clip(1.5 * live, *SURVEY_READINGS))})
    return planner_for(replace(settings, loop=loop)).finest()


class Grouping:
    """Surveys when groups are first needed, and again when they have lost their power, as after moving a radio."""

    def __init__(self, settings: Settings, clock: Clock, survey: Callable[[], Sounding]) -> None:
        """`survey` sounds every element alone."""
        self._settings = settings
        self._clock = clock
        self._survey = survey
        self._live = ~settings.surface.dead
        self._gains: np.ndarray | None = None  # (hops, N, M)
        self._groups: dict[int, np.ndarray] = {}
        self._plans: dict[Plan, Plan] = {}
        self._powers: dict[int, list[list[float]]] = {}  # by the count of groups: each hop's, in the first and last few
        self._due = True
        self._pauses = FIRST_PAUSE
        self._pause_s = 0.0
        self._surveyed_s = 0.0
        self._fleeting = False

    def suit(self, plan: Plan, lap: Lap) -> Plan:
        """The plan with measured groups in place of its blocks. It may first show the patterns of a survey."""
        if plan.sequential or not self._can_suit(plan):
            return plan
        if self._due:
            start_s = self._clock.now_s()
            self._adopt(self._survey(), start_s)
            lap("survey")
        if self._gains is None:
            return plan
        if plan.count not in self._groups:
            self._groups[plan.count] = suited_groups(self._gains, self._settings.surface.shape, plan.groups)
        return self._plans.setdefault(plan, replace(plan, groups=self._groups[plan.count], suited=True))

    def keeps(self, last: Plan, coming: Plan) -> bool:
        """Whether `suit` will give the coming plan the last one's groups."""
        return last.count == coming.count and not (self._due and self._can_suit(coming))

    def take_in(self, sounding: Sounding) -> Sounding:
        """Returns a sounding by a plan from `suit` in that plan's groups, and decides if the next needs a survey."""
        if self._can_suit(sounding.plan) and not sounding.plan.sequential:
            self._watch(sounding)
        return self.gathered(sounding)

    def _watch(self, sounding: Sounding) -> None:
        found = [sounding.estimates.get(hop) for hop in self._settings.hops]
        powers = self._powers.setdefault(sounding.plan.count, [])
        powers.append([float(np.linalg.norm(one.links[:, :-1])) ** 2 if one else 0.0 for one in found])
        del powers[JUDGED:-JUDGED]
        fallen = any(median(own[-JUDGED:]) < STALE * median(own[:JUDGED]) for own in zip(*powers, strict=True))
        if fallen or self._gains is None:
            self._due = self._clock.now_s() > self._surveyed_s + self._pause_s
            self._fleeting |= not self._due

    def gathered(self, sounding: Sounding) -> Sounding:
        """The sounding in its plan's number of groups. A sequential one comes with estimates of single elements."""
        plan, surface = sounding.plan, self._settings.surface
        if not plan.sequential:
            return sounding
        if self._can_suit(plan) and not sounding.failed:
            gains = np.array([sounding.estimates[hop].links[:, :-1] for hop in self._settings.hops])
            plan = replace(plan, groups=suited_groups(gains, surface.shape, plan.groups), suited=True)
        estimates = {link: self._gather(estimate, plan) for link, estimate in sounding.estimates.items()}
        return replace(sounding, plan=plan, estimates=estimates)

    def _gather(self, estimate: Estimate, plan: Plan) -> Estimate:
        links = gather(estimate.links, plan.groups, self._settings.surface.table[0])
        return replace(estimate, links=links, variance=estimate.variance * self._live.sum() / plan.count)

    def _can_suit(self, plan: Plan) -> bool:
        return 1 < plan.count < self._live.sum() <= MOST_SUITED

    def _adopt(self, survey: Sounding, start_s: float) -> None:
        """After one that failed, the groups stay as they were."""
        self._pauses = BACK_OFF * self._pauses if self._fleeting else FIRST_PAUSE
        self._surveyed_s = self._clock.now_s()
        self._due = False
        self._fleeting = False
        self._pause_s = self._pauses * max(self._surveyed_s - start_s, LEAST_PAUSE_S / FIRST_PAUSE)
        if not survey.failed:
            links = np.array([survey.estimates[hop].links for hop in self._settings.hops])
            self._gains = links[..., survey.plan.groups] * self._live
            self._groups = {}
            self._plans = {}
            self._powers = {}
