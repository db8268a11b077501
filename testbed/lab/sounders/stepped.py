"""Sounding with one capture, or one instrument's reading, for each pattern."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.estimation.estimate import Estimate, Rejected
from controller.estimation.shared_phase import training_flips
from controller.groups import spread
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.acquire.instrument import InstrumentMeter
from testbed.lab.acquire.meter import Measurement
from testbed.lab.estimators import estimate_link, estimators_named, widened
from testbed.lab.patterns import farthest_pair
from testbed.lab.planning.plan import Plan
from testbed.lab.sounders.protocol import Lap, Sounding


class Steps:
    def __init__(self, acquirer: Acquirer, rng: np.random.Generator) -> None:
        self._acquirer = acquirer
        self._settings = acquirer.settings
        self._rng = rng
        self._shares_phase = isinstance(acquirer.meter, InstrumentMeter) and acquirer.meter.coherent

    def sound(self, plan: Plan, lap: Lap, limit_s: float) -> Sounding:
        sounding = Sounding(plan)
        clock = self._acquirer.clock
        patterns = self._patterns(plan)
        lap("prepare")
        for links in self._settings.slots[::-1]:
            start_s = clock.now_s()
            heard = self._acquirer.read_each(spread(patterns, plan.groups), links, plan.samples)
            middle_s = (start_s + clock.now_s()) / 2
            lap("sound")
            for link, own in zip(links, heard, strict=True):
                sounding.keep(labelled(own, patterns), middle_s)
                try:
                    sounding.estimates[link] = self._estimate(sounding, own, patterns)
                except Rejected as error:
                    sounding.rejections[link] = error
            lap("estimate")
        return sounding

    def _patterns(self, plan: Plan) -> np.ndarray:
        """(P, G) states: a Hadamard matrix where the readings share a phase, and otherwise random ones."""
        table = self._settings.surface.table
        if self._shares_phase:
            return farthest_pair(table)[training_flips(plan.count) ^ self._rng.integers(2, size=plan.count)]
        while True:  # a few groups of two states can, by chance, fail to tell the paths apart
            patterns = self._rng.integers(len(table), size=(plan.patterns, plan.count))
            if plan.count > 16 or np.linalg.matrix_rank(table[patterns] - table[patterns[0]]) == plan.count:
                return patterns

    def _estimate(self, sounding: Sounding, heard: Sequence[Measurement], patterns: np.ndarray) -> Estimate:
        settings = self._settings
        table = settings.surface.table
        if captures := sounding.captures[heard[0].link]:
            return estimate_link(captures, settings.waveform, table, settings.loop.estimator)
        estimators = estimators_named(settings.loop.estimator)
        estimator = estimators.shared_phase if self._shares_phase else estimators.separate
        estimate = estimator(np.array([one.response for one in heard]), table[patterns], heard[0].variance)
        return widened(estimate, settings.waveform.subcarriers)


def labelled(heard: Sequence[Measurement], patterns: np.ndarray) -> list[Measurement]:
    """With each capture told its row of the (P, G) patterns, so that a record can be estimated again."""
    return [
        replace(one, capture=one.capture and replace(one.capture, patterns=pattern[None]))
        for one, pattern in zip(heard, patterns, strict=True)
    ]
