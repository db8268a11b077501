"""Sounding a board that shows one pattern at a time, with each batch of patterns chosen from the readings so far."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from controller.estimation.estimate import Estimate, Interfered, Rejected
from controller.estimation.sequential.belief import Readings
from controller.estimation.sequential.search import Search
from controller.ofdm.pilots import steady_peak
from controller.ofdm.waveform import Waveform
from testbed.bench.topology import Link
from testbed.devices.surface import Surface
from testbed.lab.acquire.acquirer import Acquirer, Measurements
from testbed.lab.acquire.meter import Measurement
from testbed.lab.acquire.receiver import CLIPPED
from testbed.lab.acquire.transceivers import measurement_of
from testbed.lab.capture import Capture
from testbed.lab.estimators import Clipped, widened
from testbed.lab.planning.plan import Plan
from testbed.lab.reading import to_db
from testbed.lab.settings import solver_states
from testbed.lab.sounders.protocol import Lap, Sounding
from testbed.lab.sounders.stepped import labelled
from testbed.support.progress import Progress


class FewReadings:
    """It keeps each slot's `Search` from one sounding to the next. The sender is muted while a search computes."""

    def __init__(self, acquirer: Acquirer, rng: np.random.Generator, task: str = "Sounding") -> None:
        self._acquirer = acquirer
        self._settings = settings = acquirer.settings
        self._progress = Progress("readings", acquirer.notify)
        self._rng = rng
        self._task = task
        self._states = solver_states(settings.solver, settings.surface)
        self._searches: dict[int, Search] = {}

    def sound(self, plan: Plan, lap: Lap, limit_s: float) -> Sounding:
        """The estimates have a column for each element, whatever the plan's groups."""
        sounding = Sounding(plan)
        lap("prepare")
        with threadpool_limits(1):  # on matrices this small, threads only wait for each other
            for links in self._settings.slots[::-1]:
                self._sound_slot(sounding, links, lap)
        return sounding

    def _sound_slot(self, sounding: Sounding, links: Sequence[Link], lap: Lap) -> None:
        surface, plan = self._settings.surface, sounding.plan
        slot = links[0].slot
        if slot not in self._searches or not self._settings.loop.tracking:
            table = surface.table[self._states]
            self._searches[slot] = Search(surface.shape, surface.dead, table, plan.patterns, self._rng)
        search = self._searches[slot]
        task = f"{self._task} {links[0].title}"
        heard: Measurements = [[] for _ in links]
        for done in search.sound(partial(self._read, links, plan.samples, heard, lap)):
            self._progress(done, plan.patterns, task, f", SNR {to_db(heard[0][-1].sinr.mean()):.1f} dB")
        for index, (link, own) in enumerate(zip(links, heard, strict=True)):
            sounding.keep(own, self._acquirer.clock.now_s())
            try:
                sounding.estimates[link] = widened(search.estimate(index), self._settings.waveform.subcarriers)
                sounding.earlier_readings[link] = search.earlier_readings(index)
            except Rejected as error:
                clipped = sum(one.clipped for one in own) > sum(one.jammed for one in own)
                sounding.rejections[link] = Clipped() if clipped and isinstance(error, Interfered) else error
        lap("estimate")

    def _read(
        self, links: Sequence[Link], samples: int, heard: Measurements, lap: Lap, patterns: np.ndarray
    ) -> list[Readings]:
        """Also adds to `heard`. The signal grows from batch to batch, so each begins with a step of the AGC."""
        lap("estimate")
        states = self._states[patterns] * ~self._settings.surface.dead
        self._acquirer.meter.adjust(samples)
        batch = self._acquirer.read_each(states, links, samples)
        for earlier, own in zip(heard, batch, strict=True):
            earlier += labelled(own, states)
        lap("sound")
        return [readings_of(own, patterns) for own in batch]


class Refit:
    """One link's recorded sequential soundings, fitted again in turn. `states` are those that they chose from."""

    def __init__(self, waveform: Waveform, surface: Surface, states: np.ndarray) -> None:
        self._waveform = waveform
        self._surface = surface
        self._states = np.sort(states)
        self._search: Search | None = None
        self._waiting: deque[Capture] = deque()
        self._count = 0

    def estimate(self, captures: Sequence[Capture]) -> Estimate:
        """Of each element, from these captures and those given before. Raises Rejected."""
        if not self._search or self._search.readings != len(captures):
            surface = self._surface
            rng = np.random.default_rng(0)
            self._search = Search(surface.shape, surface.dead, surface.table[self._states], len(captures), rng)
        self._waiting.extend(captures)
        deque(self._search.sound(self._read), 0)
        return self._search.estimate(0)

    def _read(self, chosen: np.ndarray) -> list[Readings]:
        """What was really shown, in place of what this search would choose. Time is counted in readings."""
        captures = [self._waiting.popleft() for _ in chosen]
        heard = []
        for capture in captures:
            clipped = steady_peak(capture.samples, self._waveform, capture.noise) >= CLIPPED
            heard.append(measurement_of(replace(capture, clipped=clipped), self._waveform, self._count))
            self._count += 1
        return [readings_of(heard, np.searchsorted(self._states, [capture.patterns[0] for capture in captures]))]


def readings_of(heard: Sequence[Measurement], patterns: np.ndarray) -> Readings:
    """One link's, under (P, M) patterns."""
    return Readings(
        patterns,
        # Where one power stands for all subcarriers, it is no more certain for that.
        snr=np.array([one.trusted_sinr[: len(one.response)] for one in heard]),
        variances=np.array([one.variance for one in heard]),
        times_s=np.array([one.time_s for one in heard], float),
        scales=np.array([one.capture.noise.power if one.capture else 0.0 for one in heard]),
    )
