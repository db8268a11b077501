"""An analyser or a power meter as a plain link's `Meter`. It cannot tell a burst from the signal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import cast

import numpy as np

from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.devices.instruments.instrument import Instrument, NoReading
from testbed.devices.own import PowerFunction
from testbed.lab.acquire.lag import rounding_variance
from testbed.lab.acquire.meter import Measurement, Meter
from testbed.lab.settings import Settings
from testbed.support.retries import retried

QUIETEST = 1e-7  # of the power: the noise that is assumed of readings which repeat exactly
READ_ATTEMPTS = 4  # while the instrument has no new reading, or a radio that sends the tone keeps falling behind
MOST_DISCARDED = 15  # readings of each pattern. The rest of a longer lag is slept through
STALE_SHARE, STALE_SIGMAS = 0.1, 3.0  # of an amplitude, and of the noise: two readings of a pattern differ by less


class InstrumentMeter(Meter):
    def __init__(self, devices: Devices, settings: Settings) -> None:
        self._instrument = cast(Instrument, devices.instrument)
        self._devices = devices
        self._subcarriers = settings.waveform.subcarriers
        self.coherent = self._instrument.coherent
        self.has_generator = devices.generator is not None
        self.variance = 1.0
        """Of a reading's own noise, over the bench file's noise level, once `learn_noise` has measured it."""
        self._power = 1.0  # the mean SNR at which it was measured
        self.may_repeat = True
        self._last = np.zeros(0)
        self._stale_share = STALE_SHARE

    @contextmanager
    def sending(self, slot: int = 0) -> Iterator[None]:
        try:
            self.set_output(True)
            yield
        except BaseException:
            self.silence()
            raise
        self.set_output(False)

    def read(self, links: Sequence[Link], samples: int = 0) -> list[Measurement]:
        clock = self._devices.clock
        ready_s = clock.now_s() + self.lag.wait_s
        for _ in range(min(self.lag.readings, MOST_DISCARDED)):
            self._read_whole()
        if self.lag.readings:
            clock.sleep(max(ready_s - clock.now_s(), 0))
        for _ in range(1 if self.may_repeat else READ_ATTEMPTS):
            response = self._read_whole()
            if not np.array_equal(response, self._last):  # noise never repeats, so an equal reading is an old one
                break
        self._last = response
        sinr = np.abs(np.resize(response, self._subcarriers)) ** 2
        return [Measurement(links[0], response, sinr, self.variance, clock.now_s())]

    def is_stale(self, heard: Measurement) -> bool:
        """Reads a user's function again. Our own drivers start a sweep for each reading, and wait for its end."""
        if not isinstance(self._instrument, PowerFunction):
            return False
        amplitudes = heard.response[0], self._read_whole()[0]
        noise = self.variance * max(amplitudes[1] ** 2 / self._power, 1)  # as that of a level in dB grows
        excess = abs(amplitudes[1] - amplitudes[0]) - STALE_SIGMAS * noise**0.5
        if excess <= self._stale_share * max(amplitudes):
            return False
        self._stale_share *= 1.5  # in a room that moves, it would otherwise be tested again and again
        return True

    def silence(self) -> None:
        with suppress(OSError):
            self.set_output(False)

    def set_output(self, on: bool) -> None:
        if self._devices.generator:
            self._devices.generator.set_output(on)

    def learn_noise(self, repeats: np.ndarray) -> float:
        """Sets `variance` from (patterns, repeats, N) responses, and returns their mean SNR."""
        power = float(np.mean(np.abs(repeats) ** 2))
        # The first reading of each pattern is left out, since slow elements may still move during it.
        variance = float(np.var(repeats[:, 1:], axis=1, ddof=1).mean())
        rounding = 0.0 if self.coherent else rounding_variance(repeats.ravel())
        if not self.coherent:  # a magnitude shows only half of the noise
            variance = 2 * variance + 2 * power * rounding
        self.may_repeat = bool(rounding) or bool((repeats[:, 1:] == repeats[:, :-1]).all(axis=2).any())
        self._power = max(power, 1e-100)
        self.variance = max(variance, QUIETEST * power, 1e-100)
        return power

    def _read_whole(self) -> np.ndarray:
        return retried(self._read_once, NoReading, READ_ATTEMPTS)

    def _read_once(self) -> np.ndarray:
        interruptions = getattr(self._devices.radios.get("source"), "interruptions", int)
        before = interruptions()
        response = self._instrument.read()
        if interruptions() != before:
            raise NoReading("the source's tone kept breaking off (underflow); lower waveform.sample_rate_hz")
        return response
