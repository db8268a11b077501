"""An analyser or a power meter as a plain link's `Meter`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.devices.instruments.instrument import Instrument
from testbed.lab.settings import Settings
from testbed.lab.start_up import Costs, median_s, time_board

LEVEL_PATTERNS, REPEATS = 4, 4
QUIETEST = 1e-7  # of the power: the noise that is assumed of readings which repeat exactly
STEPS_DB = (1.0, 0.5, 0.25, 0.1)  # to which a power may be rounded, as a Wi-Fi card's is to the first
READ_ATTEMPTS = 3  # while a radio that sends the tone keeps falling behind


@dataclass(frozen=True, eq=False)
class Trace:
    """A `Measurement`. An instrument reports an overload as an error, and cannot tell a burst from the signal."""

    link: Link
    response: np.ndarray
    """As `Instrument.read` gives it."""
    sinr: np.ndarray
    variance: float
    clipped = jammed = False
    lost = 0.0


class InstrumentMeter:
    def __init__(self, devices: Devices, settings: Settings) -> None:
        self._instrument, self._devices, self._settings = cast(Instrument, devices.instrument), devices, settings
        self.coherent, self.has_generator = self._instrument.coherent, devices.generator is not None
        self.variance = 1.0
        """Of a reading's own noise, over the bench file's noise level, once `survey` has measured it."""

    @contextmanager
    def sending(self, slot: int = 0) -> Iterator[None]:
        try:
            self._set_output(True)
            yield
        except BaseException:
            self.silence()
            raise
        self._set_output(False)

    def read(self, links: Sequence[Link]) -> list[Trace]:
        for _ in range(READ_ATTEMPTS):
            before = self._interruptions()
            response = self._instrument.read()
            if self._interruptions() == before:
                sinr = np.abs(np.resize(response, self._settings.waveform.subcarriers)) ** 2
                return [Trace(links[0], response, sinr, self.variance)]
        raise OSError("the source's tone kept breaking off (underflow); lower waveform.sample_rate_hz")

    def measure(self, links: Sequence[Link]) -> list[Trace]:
        with self.sending():
            return self.read(links)

    def adjust(self, count: int = 0) -> bool:
        """An instrument chooses its own range."""
        return False

    def forget_floors(self) -> None:
        """The noise level is the bench file's."""

    def silence(self) -> None:
        with suppress(OSError):
            self._set_output(False)

    def survey(self, patterns: Sequence[np.ndarray | None]) -> float:
        """Measures `variance` from repeated readings under each pattern (None: as it is). Returns their mean SNR."""
        repeats = []
        with self.sending():
            for pattern in patterns:
                if pattern is not None:
                    self._devices.board.show(pattern)
                repeats.append([self.read(self._settings.hops)[0].response for _ in range(REPEATS)])
        power = float(np.mean(np.abs(repeats) ** 2))
        # From the second reading on, since slow elements may still move during the first. A magnitude shows only half
        # of the noise.
        variance = float(np.var(np.array(repeats)[:, 1:], axis=1, ddof=1).mean()) * (1 if self.coherent else 2)
        if not self.coherent:
            variance += 2 * power * _rounding_variance(np.ravel(repeats))
        self.variance = max(variance, QUIETEST * power, 1e-100)
        return power

    def start(self, rng: np.random.Generator) -> tuple[float, Costs]:
        """The mean SNR under random patterns, and what each call costs."""
        clock, surface = self._devices.clock, self._settings.surface
        snr = self.survey(list(surface.random_patterns(LEVEL_PATTERNS, rng)))
        with self.sending():
            read_s = median_s(lambda: self.read(self._settings.hops), clock)
        switch_s = median_s(lambda: self._set_output(False), clock)
        show_s, load_s = time_board(self._devices, surface, rng)
        symbols = max(round(1 / self.variance), 1)
        return snr, Costs(switch_s, read_s, 0.0, show_s, load_s, "response" if self.coherent else "power", symbols)

    def _set_output(self, on: bool) -> None:
        if self._devices.generator:
            self._devices.generator.set_output(on)

    def _interruptions(self) -> int:
        return getattr(self._devices.radios.get("source"), "interruptions", int)()


def _rounding_variance(amplitudes: np.ndarray) -> float:
    """Of an amplitude, over its power. Rounded readings repeat exactly, which would pass for having no noise."""
    apart_db = np.diff(20 * np.log10(amplitudes[amplitudes > 0]))
    step_db = next((step for step in STEPS_DB if np.allclose(apart_db / step, np.round(apart_db / step), 0, 1e-4)), 0)
    return (step_db * np.log(10) / 20) ** 2 / 12
