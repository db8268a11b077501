"""An analyser or a power meter as a plain link's `Meter`. It cannot tell a burst from the signal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import cast

import numpy as np

from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.devices.instruments.instrument import Instrument
from testbed.lab.acquire.meter import Measurement
from testbed.lab.settings import Settings

QUIETEST = 1e-7  # of the power: the noise that is assumed of readings which repeat exactly
STEPS_DB = (1.0, 0.5, 0.25, 0.1)  # to which a power may be rounded, as a Wi-Fi card's is to the first
READ_ATTEMPTS = 3  # while a radio that sends the tone keeps falling behind


class InstrumentMeter:
    def __init__(self, devices: Devices, settings: Settings) -> None:
        self._instrument = cast(Instrument, devices.instrument)
        self._devices = devices
        self._subcarriers = settings.waveform.subcarriers
        self.coherent = self._instrument.coherent
        self.has_generator = devices.generator is not None
        self.variance = 1.0
        """Of a reading's own noise, over the bench file's noise level, once `learn_noise` has measured it."""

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
        for _ in range(READ_ATTEMPTS):
            before = self._interruptions()
            response = self._instrument.read()
            if self._interruptions() == before:
                sinr = np.abs(np.resize(response, self._subcarriers)) ** 2
                return [Measurement(links[0], response, sinr, self.variance, self._devices.clock.now_s())]
        raise OSError("the source's tone kept breaking off (underflow); lower waveform.sample_rate_hz")

    def adjust(self, samples: int = 0) -> bool:
        """An instrument chooses its own range."""
        return False

    def heard_focus(self, links: Sequence[Link]) -> None:
        """There is no gain to raise."""

    def forget_floors(self) -> None:
        """The noise level is the bench file's."""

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
        if not self.coherent:  # a magnitude shows only half of the noise
            variance = 2 * variance + 2 * power * _rounding_variance(repeats.ravel())
        self.variance = max(variance, QUIETEST * power, 1e-100)
        return power

    def _interruptions(self) -> int:
        return getattr(self._devices.radios.get("source"), "interruptions", int)()


def _rounding_variance(amplitudes: np.ndarray) -> float:
    """Of an amplitude, over its power. Rounded readings repeat exactly, which would pass for having no noise."""
    apart_db = np.diff(20 * np.log10(amplitudes[amplitudes > 0]))
    step_db = next((step for step in STEPS_DB if np.allclose(apart_db / step, np.round(apart_db / step), 0, 1e-4)), 0)
    return (step_db * np.log(10) / 20) ** 2 / 12
