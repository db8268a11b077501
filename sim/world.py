"""Radios and a surface in one room: what each receiver hears."""

import math
import threading
from collections.abc import Sequence

import numpy as np

from firmware_iface.clock import Clock
from sim.faults import Faults
from sim.frontend import NOMINAL_RMS, NOMINAL_TX_GAIN_DB, Frontend, filter_gain
from sim.panel import Panel
from sim.propagation import Path, Propagation
from sim.scene import Scene

ROLES = ("source", "relay", "destination")
SELF_LEAK_DB = 45.0  # a radio's own transmitter over its own noise, at the nominal gain
INAUDIBLE = 1e-3  # of the noise's power
SWITCH_S = 1e-6  # the time constant of an element's change of state


class World:
    """`occupied` is the share of the FFT's bins that carry pilots: it turns the scene's powers into sample levels.

    A lone path may be one radio's own transmitter and receiver, so there each radio hears itself over that path.
    """

    def __init__(
        self,
        scene: Scene,
        faults: Faults,
        panel: Panel,
        paths: Sequence[Path],
        carrier_hz: float,
        sample_rate_hz: float,
        occupied: float,
        clock: Clock,
        rng: np.random.Generator,
    ) -> None:
        fading_rng, radio_rng, self._rng = rng.spawn(3)
        self.panel, self.faults, self.clock = panel, faults, clock
        self.paths = tuple(paths)
        self._propagation = Propagation(scene, panel.shape, fading_rng, paths)
        ppms = faults.oscillators_ppm or tuple(radio_rng.uniform(-25, 25, 3))
        self.radios = {
            role: Frontend(carrier_hz, sample_rate_hz, ppm, faults, clock, radio_rng)
            for role, ppm in zip(ROLES, ppms, strict=True)
            if any(role in path for path in paths)
        }
        self._routes = {path: path for path in paths}
        if len(paths) == 1:
            self._routes |= {(role, role): paths[0] for role in self.radios}
        self._level = math.sqrt(occupied) / NOMINAL_RMS
        self._amplitude = {
            "source": math.sqrt(scene.source_power_w / scene.noise_power_w),
            "relay": math.sqrt(scene.relay_power_w / scene.noise_power_w),
        }
        self._origin_s = clock.now_s()
        self._lock = threading.Lock()

    def latch(self, patterns: np.ndarray, dwell_s: float | None = None) -> None:
        """A virtual board's output: (P, M) states, repeated if P is over 1."""
        self.panel.latch(self.clock.now_s(), patterns, dwell_s)

    def receive(self, role: str, start_s: float, count: int) -> np.ndarray:
        """The 12-bit samples that a radio took from `start_s` on. Call it once they are in the past."""
        with self._lock:
            radio = self.radios[role]
            times_s = start_s + np.arange(count) / (radio.sample_rate_hz * radio.pace(start_s))
            signal = np.zeros(count, np.complex64)
            for sender in (role, *(sender for sender, receiver in self.paths if receiver == role)):
                self._add_arrival(signal, sender, role, times_s)
            return radio.digitise(signal, start_s, self._rng)

    def true_links(
        self, frequencies: np.ndarray, time_s: float, tx_gains_db: dict[str, float], paths: Sequence[Path] = ()
    ) -> np.ndarray:
        """For the scorer alone: (paths, N, M + 1) gains over thermal noise, with the radios' gains and filters.

        `paths` are the world's unless given. On a plain link, ("source", "source") is that of a single radio.
        """
        links = []
        for sender, receiver in paths or self.paths:
            route = self._routes[sender, receiver]
            link = self._amplitude[route[0]] * self._propagation.response(route, frequencies, time_s - self._origin_s)
            link[:, -1] += 10 ** (SELF_LEAK_DB / 20) * (sender == receiver)
            filters = filter_gain(frequencies) * filter_gain(frequencies + self._offset(sender, receiver, time_s))
            links.append(link * filters[:, None] * 10 ** ((tx_gains_db[sender] - NOMINAL_TX_GAIN_DB) / 20))
        return np.array(links)

    def _offset(self, sender: str, receiver: str, time_s: float) -> float:
        """The carrier offset in cycles per sample."""
        tx, rx = self.radios[sender], self.radios[receiver]
        return (tx.tx_lo_hz * tx.pace(time_s) - rx.rx_lo_hz * rx.pace(time_s)) / rx.sample_rate_hz

    def _add_arrival(self, signal: np.ndarray, sender: str, receiver: str, times_s: np.ndarray) -> None:
        tx, rx, start_s = self.radios[sender], self.radios[receiver], times_s[0]
        offset = self._offset(sender, receiver, start_s)
        if abs(offset) > 1:
            return
        delays: np.ndarray
        if (route := self._routes.get((sender, receiver))) is None:
            steps_s, delays, taps = times_s[:1], np.zeros(1), np.zeros((1, 1), complex)
        else:
            steps_s, reflections = self.panel.steps(start_s, times_s[-1])
            elements = self._propagation.taps(*route, steps_s - self._origin_s)
            delays = self._propagation.delays_samples
            taps = np.einsum("dms,sm->ds", elements[:, :-1], reflections) + elements[:, -1]
            taps *= self._amplitude[route[0]]
        taps[0] += 10 ** (SELF_LEAK_DB / 20) * (sender == receiver)
        for since_s, until_s, emission in tx.emissions.spans(start_s, times_s[-1]):
            gain = self._level * 10 ** ((emission.gain_db - NOMINAL_TX_GAIN_DB) / 20)
            power = np.sum(np.abs(emission.spectrum) ** 2) / len(emission.spectrum) ** 2
            span = slice(np.searchsorted(times_s, since_s), np.searchsorted(times_s, until_s, "right"))
            count = int(span.stop - span.start)
            if count <= 0 or gain**2 * power * np.sum(np.abs(taps) ** 2, axis=0).max() < INAUDIBLE:
                continue
            # Neither the buffer's position nor the carrier's phase carries over from one capture to the next.
            positions = (times_s[span] - start_s) * tx.sample_rate_hz * tx.pace(start_s)
            positions += self._rng.random() * len(emission.spectrum)
            phase = 2 * np.pi * (self._rng.random() + offset * np.arange(count))
            phase += tx.phase_noise_rad(count, self._rng) + rx.phase_noise_rad(count, self._rng)
            weights = _per_sample(gain * taps, steps_s, times_s[span])
            arrival = sum(
                w * emission.heard(offset, positions - delay) for w, delay in zip(weights, delays, strict=True)
            )
            signal[span] += arrival * np.exp(1j * phase)


def _per_sample(taps: np.ndarray, steps_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """(delays, samples) from (delays, steps), with a short transient after each step."""
    step = np.searchsorted(steps_s, times_s, "right") - 1
    weights = taps.astype(np.complex64)[:, step]
    age = (times_s - steps_s[step]) / SWITCH_S
    young = np.flatnonzero((age < 8) & (step > 0))
    weights[:, young] += (taps[:, step[young] - 1] - taps[:, step[young]]) * np.exp(-age[young])
    return weights
