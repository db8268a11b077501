"""The usual `Sounder`: the planner chooses each sounding, and the bench's quickest way of showing patterns takes it."""

import math

import numpy as np

from controller.estimation.estimate import Interfered, NotFound
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.estimators import Clipped
from testbed.lab.planning.plan import Plan
from testbed.lab.planning.planner import Planner
from testbed.lab.planning.start_up import StartUp
from testbed.lab.settings import Settings
from testbed.lab.sounders.few_readings import FewReadings
from testbed.lab.sounders.grouping import Grouping, survey_plan
from testbed.lab.sounders.protocol import Forecast, Lap, Sounding, untimed
from testbed.lab.sounders.stepped import Steps
from testbed.lab.sounders.sweep import Sweeps
from testbed.support.progress import Progress


class PlannedSounder:
    def __init__(
        self, acquirer: Acquirer, settings: Settings, found: StartUp, progress: Progress, rng: np.random.Generator
    ) -> None:
        self.planner = Planner(settings, acquirer.board, found.costs, found.snr, found.settle_s)
        self._acquirer = acquirer
        self._settings = settings
        self._progress = progress
        self._rng = rng
        self._grouping = Grouping(settings, acquirer.clock, self._survey)
        self._last = self.planner.plan
        # By `Plan.sounding`. Each has `sound(plan, lap, limit_s)`.
        self._ways: dict[str, Sweeps | Steps | FewReadings] = {
            "sweep": Sweeps(acquirer, settings, found.costs, rng),
            "stepped": Steps(acquirer, settings, rng),
            "sequential": FewReadings(acquirer, settings, progress, rng),
        }

    @property
    def forecast(self) -> Forecast:
        planner = self.planner
        keeps_groups = self._grouping.keeps(self._last, planner.plan)
        return Forecast(planner.plan, planner.cycle_s, planner.period_s, planner.shortest_coherence_s, keeps_groups)

    def sound(self, lap: Lap = untimed, limit_s: float = math.inf) -> Sounding:
        return self._sound(self.planner.plan, lap, limit_s)

    def sound_finely(self) -> Sounding:
        """A sounding with as many groups as the bench allows, whatever the deadline."""
        return self._sound(self.planner.finest(), untimed, math.inf)

    def learn(self, spent_s: float, snr: float, decay: float | None) -> None:
        self.planner.succeeded(spent_s, snr, decay)

    def _sound(self, plan: Plan, lap: Lap, limit_s: float) -> Sounding:
        self._last = plan = self._grouping.suit(plan, lap)
        self._acquirer.prepare(plan.samples)
        sounding = self._grouping.take_in(self._ways[plan.sounding].sound(plan, lap, limit_s))
        if errors := [sounding.rejections[link] for link in sounding.failed]:
            self._acquirer.meter.forget_floors()
            if not any(isinstance(error, Clipped | Interfered) for error in errors):  # another plan cures neither
                self.planner.rejected(too_weak=any(isinstance(error, NotFound) for error in errors))
        return sounding

    def _survey(self) -> Sounding:
        """Of every element alone, to shape the groups by."""
        plan = survey_plan(self._settings, self.planner.under)
        self._acquirer.prepare(plan.samples)
        way = self._ways[plan.sounding]
        if plan.sequential:  # a search of its own, which knows nothing from before the room changed
            way = FewReadings(self._acquirer, self._settings, self._progress, self._rng, "Choosing groups for")
        return self._grouping.gathered(way.sound(plan, untimed, math.inf))
