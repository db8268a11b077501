"""Sounding inside the data: the board probes the pushed pattern, and the frames' amplitudes give the gains."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from controller.estimation.estimate import Estimate, Interfered, Rejected
from controller.estimation.probes import (
    MOST_CLOCK_ERROR,
    Amplitudes,
    estimate_from_probes,
    expected_changes,
    find_timing,
    probe_toggles,
)
from controller.groups import spread
from firmware_iface.board import ProbingBoard
from testbed.bench.topology import Link
from testbed.experiments.link.carrier import Carrier, Listened, Probes
from testbed.experiments.link.pacing import Pace
from testbed.experiments.loop.answer import Answer
from testbed.lab.parts import Parts
from testbed.lab.planning.plan import Plan
from testbed.lab.reading import Reading, to_db
from testbed.lab.sounders.protocol import Lap, Sounding

DWELL_SYMBOLS = 2.5  # wherever the switches fall, a dwell then holds one whole FFT window, and mostly two
MOST_ROUNDS = 4  # in one probing. The search for their timing grows as the square of their number
KNOWN_CLOCK_ERROR = 0.003  # what is searched once the board's clock has been found: a few steps of the search
SMOOTHING = 0.2  # the share of the newest dwell in the known one
# Two probes of 1.7 windows each leave 0.3 of the noise on a subcarrier, and denoising across 48 a tenth of that.
FIRST_VARIANCE = 0.03


class Probing:
    """Of the groups of one full sounding. Use `Probing.of`."""

    def __init__(self, parts: Parts, sounding: Sounding, toggles: np.ndarray, dwell_s: float) -> None:
        self._parts = parts
        self._waveform = parts.settings.waveform
        self._toggles = toggles
        self._element_toggles = spread(toggles, sounding.plan.groups)
        self.plan: Plan = replace(sounding.plan, patterns=len(toggles), dwell_s=dwell_s, probed=True)
        self.round_s = len(toggles) * dwell_s
        self.round_variance = FIRST_VARIANCE
        """Of a gain from one round, over the noise and distortion in the data."""
        self.probed_s = 0.0
        """How long the last probing took."""
        self._dwell_s = dwell_s
        self._dwell: float | None = None  # in samples, as the board's clock really runs
        self._known: dict[Link, Estimate] = {}
        self.start_from(sounding)

    @classmethod
    def of(cls, parts: Parts, sounding: Sounding) -> "Probing | None":
        """None if the board cannot probe these groups."""
        board, waveform, table = parts.acquirer.board, parts.settings.waveform, parts.settings.surface.table
        lacks_states = len(table) & (len(table) - 1)  # a toggle could then give a state that the surface lacks
        if not (sounding.plan.dwell_s and isinstance(board, ProbingBoard)) or lacks_states:
            return None
        toggles = probe_toggles(table, sounding.plan.count)
        symbol_s = (waveform.fft_size + waveform.prefix_samples) / waveform.sample_rate_hz
        shortest_s = board.min_probe_dwell_s(spread(toggles, sounding.plan.groups))
        dwell_s = max(DWELL_SYMBOLS * symbol_s + sounding.plan.settle_s, shortest_s)
        if math.isinf(dwell_s):
            return None
        probing = cls(parts, sounding, toggles, dwell_s)
        probing._play()  # the first time uploads the list, which would outlast the frames that are written ahead
        return probing

    def _play(self) -> None:
        cast(ProbingBoard, self._parts.acquirer.take_board()).probe(self._element_toggles, self._dwell_s)

    def start_from(self, sounding: Sounding) -> None:
        """The probes are found in the data by what these gains predict of them."""
        self._known |= sounding.estimates

    def sound(self, carrier: Carrier, shown: Answer, pace: Pace, lap: Lap, limit_s: float) -> Sounding:
        """Its `reading` is of the references among the probes, in which the surface showed the answer itself."""
        starts_s: list[float] = []

        def start() -> None:
            if not starts_s:  # the cycle's time runs from its first probe
                lap("prepare")
            starts_s.append(self._parts.clock.now_s())
            self._play()

        listened = carrier.listen(shown, Probes(start, pace.way.rounds * self.round_s, limit_s, pace.period_s))
        self.probed_s = self._parts.clock.now_s() - starts_s[0]
        lap("sound")
        sounding = Sounding(self.plan)
        for link, heard in listened.heard.items():
            try:
                sounding.estimates[link] = self._estimate(link, listened, shown)
                span = heard[-1].frame.end - max(heard[0].frame.start, listened.first_places[link])
                sounding.times_s[link] = heard[-1].time_s - span / 2 / self._waveform.sample_rate_hz
                sounding.lost[link] = sounding.estimates[link].missing
            except Rejected as error:
                sounding.rejections[link] = error
        if sounding.failed:
            self._dwell = None
            return sounding
        self.start_from(sounding)
        snr_db = listened.snr_db(list(sounding.rejections))
        snr_db |= {link.name: to_db(cast(np.ndarray, one.reference_power)) for link, one in sounding.estimates.items()}
        return replace(sounding, reading=Reading(snr_db, None, clipped=False, times_s=tuple(listened.shown_s)))

    def _estimate(self, link: Link, listened: Listened, shown: Answer) -> Estimate:
        table, rate_hz = self._parts.settings.surface.table, self._waveform.sample_rate_hz
        states = np.zeros(self.plan.count + 1, int)
        states[self.plan.groups] = shown.states[link.slot]  # dead elements go to the spare last place
        reflection = table[states[:-1]]
        changes = table[states[:-1] ^ self._toggles] - reflection
        amplitudes = self._amplitudes(link, listened)
        expected = expected_changes(self._known[link].links, reflection, changes)
        if self._dwell is None:
            timing = find_timing(amplitudes, expected, self._dwell_s * rate_hz, MOST_CLOCK_ERROR)
            self._dwell = timing.dwell
        else:
            timing = find_timing(amplitudes, expected, self._dwell, KNOWN_CLOCK_ERROR)
            self._dwell += SMOOTHING * (timing.dwell - self._dwell)
        settle = self.plan.settle_s * rate_hz
        return estimate_from_probes(amplitudes, timing, reflection, changes, self._waveform, settle)

    def _amplitudes(self, link: Link, listened: Listened) -> Amplitudes:
        """A receiver that does not decode is told, through the controller, what another has decoded."""
        decoded = {
            one.frame.number: one.frame.payload
            for heard in listened.heard.values()
            for one in heard
            if one.frame.payload
        }
        parts = [
            one.frame.amplitudes(one.frame.payload or decoded.get(one.frame.number)) for one in listened.heard[link]
        ]
        if not parts or link not in self._known:
            raise Interfered("no frame arrived to read the probes from")
        times, values, weights = (np.concatenate(own) for own in zip(*parts, strict=True))
        probed = times >= listened.first_places[link]
        probed &= times < times[probed].min(initial=np.inf) + MOST_ROUNDS * self.round_s * self._waveform.sample_rate_hz
        if np.count_nonzero(probed) < len(self._toggles):
            raise Interfered("too few frames arrived to read the probes")
        return Amplitudes(times[probed], values[probed], weights[probed])
