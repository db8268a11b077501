"""Sounding with an instrument: one reading for each pattern."""

import math
from dataclasses import replace

import numpy as np

from controller.estimation.estimate import Estimate, Rejected
from controller.estimation.magnitudes import retrieve_links
from controller.estimation.shared_phase import fit_shared_phase, training_flips
from controller.groups import spread
from testbed.devices.devices import Devices
from testbed.lab.instrument_meter import InstrumentMeter
from testbed.lab.patterns import opposite_states
from testbed.lab.planner import Plan
from testbed.lab.settings import Settings
from testbed.lab.sounding import Lap, Sounding, random_patterns


class InstrumentSounder:
    """Least squares where the readings share a phase, and phase retrieval where they are powers."""

    def __init__(self, devices: Devices, meter: InstrumentMeter, settings: Settings, rng: np.random.Generator) -> None:
        self._board, self._clock, self._meter = devices.board, devices.clock, meter
        self._settings, self._rng = settings, rng

    def sound(self, plan: Plan, lap: Lap, limit_s: float = math.inf) -> Sounding:
        sounding, (link,), patterns = Sounding(plan), self._settings.hops, self._patterns(plan)
        lap("prepare")
        start_s, responses = self._clock.now_s(), []
        with self._meter.sending():
            for pattern in patterns:
                self._board.show(spread(pattern, plan.groups))
                responses.append(self._meter.read([link])[0].response)
        sounding.times_s[link] = (start_s + self._clock.now_s()) / 2
        lap("sound")
        try:
            sounding.estimates[link] = self._estimate(np.array(responses), self._settings.surface.table[patterns])
        except Rejected as error:
            sounding.rejections[link] = error
        lap("estimate")
        return sounding

    def _patterns(self, plan: Plan) -> np.ndarray:
        table = self._settings.surface.table
        if not self._meter.coherent:
            return random_patterns(plan, table, self._rng)
        return opposite_states(table)[training_flips(plan.count) ^ self._rng.integers(2, size=plan.count)]

    def _estimate(self, responses: np.ndarray, reflections: np.ndarray) -> Estimate:
        if self._meter.coherent:
            return fit_shared_phase(responses, reflections, self._meter.variance)
        one, count = retrieve_links(responses, reflections, self._meter.variance), self._settings.waveform.subcarriers
        mirror = None if one.mirror is None else one.mirror.repeat(count, axis=0)
        return replace(
            one, links=one.links.repeat(count, axis=0), powers=one.powers.repeat(count, axis=1), mirror=mirror
        )
