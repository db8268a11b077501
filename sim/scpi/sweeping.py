"""An instrument that sweeps the simulated room, and whose trace is only as new as its last sweep."""

import math

import numpy as np

from sim.legs import response
from sim.scpi.parser import Refusal, ScpiInstrument, Silence
from sim.world import World

RETRACE_S = 2e-3  # from a trigger to the first point
AVERAGES = 4  # as the last user left it
TRACE_NOISE = 1e-3  # rms, as a share of the signal: 0.006 dB and 0.04 degrees
GAIN_DRIFT = 0.1  # in nepers, for each radian of the phase's drift
CHANNEL_RATE_HZ = 1e6  # the resolution in time at which the room is read


class Channel:
    """The plain link's S21. `scale` turns the world's gains over thermal noise into it."""

    def __init__(self, world: World, scale: float, carrier_hz: float, sample_rate_hz: float) -> None:
        self.world, self._scale, self._carrier_hz, self._sample_rate_hz = world, scale, carrier_hz, sample_rate_hz

    def s21(self, frequencies_hz: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """Each frequency at its own moment, under what the surface showed then. The moments are in the past."""
        ages = (times_s - times_s[0]) * CHANNEL_RATE_HZ
        channel = self.world.channel(self.world.paths[0], times_s[0], math.ceil(ages[-1]) + 1, CHANNEL_RATE_HZ)
        step = np.searchsorted(channel.starts, ages, "right") - 1
        left = np.exp(-(ages - channel.starts[step]) / channel.time_constants[:, None, None])
        taps = channel.settled[:, step] + np.sum(channel.transients[:, :, step] * left, axis=0)
        cycles = (frequencies_hz - self._carrier_hz) / self._sample_rate_hz
        delays = response(np.eye(len(taps)), channel.delays_samples, cycles)
        return self._scale * np.sum(delays * taps.T, axis=1)


class SweepingInstrument(ScpiInstrument):
    """It starts free-running and averaging. A trace that is read during a sweep ends with the last sweep's points."""

    def __init__(self, identity: str, channel: Channel, rng: np.random.Generator) -> None:
        super().__init__(identity, channel.world.clock)
        self.channel, self.rng, faults = channel, rng, channel.world.faults
        self.fault, self.fault_share = faults.instrument_fault, faults.instrument_fault_share
        self.sweeps = 0
        """Those that were asked for."""
        self._trace = np.zeros(0, complex)
        self._due_s = np.zeros(0)  # when each point that the sweep in progress still lacks is measured
        self._hit: str | None = None
        self._drift_rad, self._drifted_s = rng.uniform(-np.pi, np.pi), self.clock.now_s()
        self._first_rad = self._drift_rad
        self.add_choice("INIT:CONT", "1", "0")
        self.add_choice("TRIG:SOUR", "IMM", "BUS", "EXT")
        self.handlers |= {"INIT": lambda _: self.initiate(), "ABOR": lambda _: self._abort()}

    def points_s(self) -> np.ndarray:
        """When each point is measured, from the trigger."""
        raise NotImplementedError

    def measure(self, first: int, times_s: np.ndarray) -> np.ndarray:
        """The points from number `first` on."""
        raise NotImplementedError

    def averages(self) -> bool:
        raise NotImplementedError

    def initiate(self) -> None:
        if self.value("INIT:CONT") or len(self._due_s):
            raise Refusal('-213,"Init ignored"')
        if self.values["TRIG:SOUR"] == "IMM":
            self.trigger()

    def trigger(self) -> None:
        self._due_s = self.clock.now_s() + RETRACE_S + self.points_s()
        self.sweeps += 1
        self._hit = self.fault if self.rng.random() < self.fault_share else None
        if self._hit == "error":
            self.errors.append('-300,"Device-specific error;receiver overload"')

    def wait(self) -> None:
        if self.values["TRIG:SOUR"] == "EXT" or self.strikes("timeout"):
            raise Silence
        if len(self._due_s):
            self.clock.sleep(float(self._due_s[-1]) - self.clock.now_s() + 1e-6)

    def advance(self) -> None:
        if done := int(np.searchsorted(self._due_s, self.clock.now_s())):
            self._take(max(len(self.points_s()) - len(self._due_s), 0), self._due_s[:done])
            self._due_s = self._due_s[done:]

    def trace(self) -> np.ndarray:
        times_s = self.points_s()
        if self.value("INIT:CONT"):
            self._take(0, self.clock.now_s() - times_s[-1] + times_s)
        if len(self._trace) != len(times_s):
            raise Refusal('-230,"Data corrupt or stale"')
        return self._trace

    def strikes(self, fault: str) -> bool:
        """Whether this fault was planted in the last sweep. It strikes once."""
        struck, self._hit = self._hit == fault, None if self._hit == fault else self._hit
        return struck

    def noise(self, count: int) -> np.ndarray:
        """Complex, of unit power."""
        return self.rng.normal(0, 0.5**0.5, 2 * count).view(complex)

    def gain(self, count: int) -> np.ndarray:
        """Of the cables and the receiver at so many points: trace noise, and a random walk with the temperature."""
        minutes, self._drifted_s = (self.clock.now_s() - self._drifted_s) / 60, self.clock.now_s()
        self._drift_rad += self.rng.normal(
            0, math.radians(self.channel.world.faults.instrument_drift_deg) * minutes**0.5
        )
        drift = np.exp(1j * self._drift_rad + GAIN_DRIFT * (self._drift_rad - self._first_rad))
        return drift * (1 + TRACE_NOISE * self.noise(count))

    def _take(self, first: int, times_s: np.ndarray) -> None:
        if fresh := len(self._trace) != len(self.points_s()):
            self._trace = np.zeros(len(self.points_s()), complex)
        points = self._trace[first : first + len(times_s)]
        points += (self.measure(first, times_s[: len(points)]) - points) / (
            AVERAGES if self.averages() and not fresh else 1
        )

    def _abort(self) -> None:
        self._due_s = np.zeros(0)
