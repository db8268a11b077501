"""Sounding a board that shows one pattern at a time, with each batch of patterns chosen from the readings so far."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from controller.estimation.belief import Readings
from controller.estimation.estimate import Estimate, Interfered, Rejected
from controller.estimation.sequential import Search
from controller.ofdm.pilots import receive_captures, steady_peak
from controller.ofdm.waveform import Waveform
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.devices.surface import Surface
from testbed.lab.capture import Capture
from testbed.lab.estimators import Clipped
from testbed.lab.instrument_meter import Trace
from testbed.lab.meter import Measurement, Meter
from testbed.lab.planner import Plan
from testbed.lab.progress import Progress
from testbed.lab.receiver import CLIPPED
from testbed.lab.settings import Settings, solver_states
from testbed.lab.sounding import Lap, Sounding
from testbed.lab.transceivers import Heard, Transceivers


class SequentialSounder:
    """It keeps each slot's `Search` from one sounding to the next. The sender is muted while a search computes."""

    def __init__(
        self, devices: Devices, meter: Meter, settings: Settings, progress: Progress, rng: np.random.Generator
    ) -> None:
        self._board, self._clock, self._meter = devices.board, devices.clock, meter
        self._settings, self._progress, self._rng = settings, progress, rng
        self._states = solver_states(settings.solver, settings.surface)
        self._searches: dict[int, Search] = {}

    def sound(self, plan: Plan, lap: Lap, task: str = "Sounding") -> Sounding:
        """The estimates have a column for each element, whatever the plan's groups."""
        sounding = Sounding(plan)
        lap("prepare")
        with threadpool_limits(1):  # on matrices this small, threads only wait for each other
            for links in self._settings.slots[::-1]:
                self._sound_slot(sounding, links, lap, f"{task} {links[0].title}")
        return sounding

    def _sound_slot(self, sounding: Sounding, links: Sequence[Link], lap: Lap, task: str) -> None:
        surface, plan, slot = self._settings.surface, sounding.plan, links[0].slot
        if slot not in self._searches or not self._settings.loop.tracking:
            table = surface.table[self._states]
            self._searches[slot] = Search(surface.shape, surface.dead, table, plan.patterns, self._rng)
        search, heard = self._searches[slot], list[Sequence[Measurement]]()
        for done in search.sound(partial(self._read, links, plan.samples, heard, lap)):
            self._progress.report(task, done, plan.patterns, float(heard[-1][0].sinr.mean()))
        for index, (link, own) in enumerate(zip(links, zip(*heard, strict=True), strict=True)):
            sounding.captures[link] = [one.capture for one in own if isinstance(one, Heard)]
            sounding.times_s[link] = self._clock.now_s()
            sounding.lost[link] = sum(one.lost for one in own) / len(own)
            try:
                sounding.estimates[link] = widened(search.estimate(index), self._settings.waveform.subcarriers)
                sounding.earlier_readings[link] = search.earlier_readings(index)
            except Rejected as error:
                clipped = sum(one.clipped for one in own) > sum(one.jammed for one in own)
                sounding.rejections[link] = Clipped() if clipped and isinstance(error, Interfered) else error
        lap("estimate")

    def _read(
        self, links: Sequence[Link], samples: int, heard: list[Sequence[Measurement]], lap: Lap, patterns: np.ndarray
    ) -> list[Readings]:
        """Also adds to `heard`. The signal grows from batch to batch, so each begins with a step of the AGC."""
        lap("estimate")
        meter, times_s = self._meter, []
        meter.adjust(samples)
        with meter.sending(links[0].slot):
            for states in self._states[patterns] * ~self._settings.surface.dead:
                self._board.show(states)
                heard.append(
                    meter.read(links, samples, states[None]) if isinstance(meter, Transceivers) else meter.read(links)
                )
                times_s.append(self._clock.now_s())
        lap("sound")
        return [readings_of(own, patterns, np.array(times_s)) for own in zip(*heard[-len(patterns) :], strict=True)]


class Refit:
    """One link's recorded sequential soundings, fitted again in turn. `states` are those that they chose from."""

    def __init__(self, waveform: Waveform, surface: Surface, states: np.ndarray) -> None:
        self._waveform, self._surface, self._states = waveform, surface, np.sort(states)
        self._search: Search | None = None
        self._waiting: deque[Capture] = deque()
        self._count = 0

    def estimate(self, captures: Sequence[Capture]) -> Estimate:
        """Of each element, from these captures and those given before. Raises Rejected."""
        if not self._search or self._search.readings != len(captures):
            surface, rng = self._surface, np.random.default_rng(0)
            self._search = Search(surface.shape, surface.dead, surface.table[self._states], len(captures), rng)
        self._waiting.extend(captures)
        deque(self._search.sound(self._read), 0)
        return self._search.estimate(0)

    def _read(self, chosen: np.ndarray) -> list[Readings]:
        """What was really shown, in place of what this search would choose. Time is counted in readings."""
        heard = [_heard(self._waiting.popleft(), self._waveform) for _ in chosen]
        patterns = np.searchsorted(self._states, [one.capture.patterns[0] for one in heard])
        self._count += len(heard)
        return [readings_of(heard, patterns, self._count + np.arange(-len(heard), 0.0))]


def _heard(capture: Capture, waveform: Waveform) -> Heard:
    clipped = steady_peak(capture.samples, waveform, capture.noise) >= CLIPPED
    return Heard(replace(capture, clipped=clipped), receive_captures([capture.samples], waveform, capture.noise), 0.0)


def widened(estimate: Estimate, subcarriers: int) -> Estimate:
    """An estimate from single powers, as the same on every subcarrier."""
    each = subcarriers // len(estimate.links)
    return replace(estimate, links=estimate.links.repeat(each, axis=0), powers=estimate.powers.repeat(each, axis=1))


def readings_of(heard: Sequence[Measurement], patterns: np.ndarray, times_s: np.ndarray) -> Readings:
    """One link's. Those that clipped or were jammed are spoilt."""
    snr = np.array([one.sinr + (np.nan if one.clipped or one.jammed else 0) for one in heard], float)
    if isinstance(heard[0], Trace):  # one power stands for all subcarriers, but is no more certain for that
        snr = snr[:, : len(heard[0].response)]
    floors = np.array([one.capture.noise.power if isinstance(one, Heard) else 0.0 for one in heard])
    return Readings(patterns, snr, np.array([one.variance for one in heard]), times_s, floors)
