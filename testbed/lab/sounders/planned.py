"""The usual `Sounder`: the planner chooses each sounding, and the bench's quickest way of showing patterns takes it."""

import math
from typing import cast

import numpy as np

from controller import InputError
from controller.estimation.estimate import Interfered, NotFound
from controller.groups import share
from firmware_iface.board import SweepingBoard
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.estimators import Clipped
from testbed.lab.planning.candidates import may_sweep, memory_limit
from testbed.lab.planning.model import shortest_coherence_s
from testbed.lab.planning.plan import Plan
from testbed.lab.planning.planner import Planner
from testbed.lab.planning.start_up import StartUp
from testbed.lab.sounders.few_readings import FewReadings
from testbed.lab.sounders.grouping import Grouping, survey_plan
from testbed.lab.sounders.protocol import Forecast, Lap, Sounding, untimed
from testbed.lab.sounders.stepped import Steps
from testbed.lab.sounders.sweep import Sweeps

SOUNDING_ATTEMPTS = 4  # each rejection makes the next sounding four times as sensitive
REGRESSED = (
    "beside so strong a direct path, the gains come from a linear regression on the magnitudes, and hold only their "
    "parts in phase with that path"
)


class PlannedSounder:
    def __init__(self, acquirer: Acquirer, found: StartUp, rng: np.random.Generator) -> None:
        self._settings = settings = acquirer.settings
        self.planner = Planner(settings, acquirer.board, found.costs, found.snr, found.settle_s)
        if settings.loop.estimator and self.planner.plan.sequential:
            raise InputError("loop.readings needs its own fit to choose the patterns; leave it out, or loop.estimator")
        self._acquirer = acquirer
        self._rng = rng
        self._grouping = Grouping(settings, acquirer.clock, self._survey)
        self._last = self.planner.plan
        self._is_surveyed = False
        board = acquirer.board
        has_sweeps = isinstance(board, SweepingBoard) and may_sweep(settings, found.costs)
        if has_sweeps and (limit := memory_limit(settings, cast(SweepingBoard, board).max_sweep_rows, self._last)):
            acquirer.warn("memory", limit)
        self.sweeps = Sweeps(acquirer, found.costs, rng)
        # By `Plan.sounding`. Each has `sound(plan, lap, limit_s)`.
        self._ways: dict[str, Sweeps | Steps | FewReadings] = {
            "sweep": self.sweeps,
            "stepped": Steps(acquirer, rng),
            "sequential": FewReadings(acquirer, rng),
        }

    @property
    def forecast(self) -> Forecast:
        planner = self.planner
        period_s = planner.period_s(planner.plan)
        keeps_groups = self._grouping.keeps(self._last, planner.plan)
        return Forecast(planner.plan, planner.cycle_s, period_s, shortest_coherence_s(period_s), keeps_groups)

    def sound(self, lap: Lap = untimed, limit_s: float = math.inf) -> Sounding:
        return self._sound(self.planner.plan, lap, limit_s)

    def sound_finely(self) -> Sounding:
        """A sounding with as many groups as the bench allows, whatever the deadline."""
        return self._sound(self.planner.finest(), untimed, math.inf)

    def element_gains(self) -> np.ndarray:
        """(links, N, M + 1) from the first fine sounding that succeeds. A group's elements get equal shares."""
        for _ in range(SOUNDING_ATTEMPTS):
            sounding = self.sound_finely()
            if not sounding.failed:
                break
        self._acquirer.select(0)
        if sounding.failed:
            raise OSError(f"no sounding succeeded ({sounding.notes[0]}); `ris-testbed doctor` looks for the cause")
        settings = self._settings
        links = np.zeros((len(settings.links), settings.waveform.subcarriers, sounding.plan.count + 1), complex)
        for link, estimate in sounding.estimates.items():
            links[settings.links.index(link)] = estimate.links
        return share(links, sounding.plan.groups)

    def learn(self, spent_s: float, snr: float, decay: float | None) -> None:
        self.planner.succeeded(spent_s, snr, decay)

    def _sound(self, plan: Plan, lap: Lap, limit_s: float) -> Sounding:
        self._last = plan = self._grouping.suit(plan, lap)
        self._acquirer.prepare(plan.samples)
        sounding = self._grouping.take_in(self._ways[plan.sounding].sound(plan, lap, limit_s))
        if not self._is_surveyed:
            self._tell_planner(sounding)
        if doubt := self._acquirer.doubt:
            sounding.doubts.append(doubt)
        if any(estimate.regressed > 0.5 for estimate in sounding.estimates.values()):
            self._acquirer.warn("regression", REGRESSED)
        if errors := [sounding.rejections[link] for link in sounding.failed]:
            self._acquirer.radios.forget_floors()
            if not any(isinstance(error, Clipped | Interfered) for error in errors):  # another plan cures neither
                self.planner.rejected(too_weak=any(isinstance(error, NotFound) for error in errors))
        return sounding

    def _survey(self) -> Sounding:
        """Of every element alone, to shape the groups by."""
        plan = survey_plan(self._settings, self.planner.under)
        self._acquirer.prepare(plan.samples)
        way = self._ways[plan.sounding]
        if plan.sequential:  # a search of its own, which knows nothing from before the room changed
            way = FewReadings(self._acquirer, self._rng, "Choosing groups for")
        survey = self._grouping.gathered(way.sound(plan, untimed, math.inf))
        self._tell_planner(survey)
        return survey

    def _tell_planner(self, sounding: Sounding) -> None:
        """Of the elements' gains, if this sounding had each alone."""
        live = sounding.plan.groups >= 0
        if sounding.plan.count == live.sum() and not sounding.failed:
            links = np.array([sounding.estimates[hop].links for hop in self._settings.hops])
            self.planner.surveyed(share(links, sounding.plan.groups))
            self._is_surveyed = True
