"""A virtual signal generator, and a spectrum analyser and a power meter that read its tone through the room."""

import math

import numpy as np

from firmware_iface.clock import Clock
from sim.scpi.parser import ScpiInstrument
from sim.scpi.sweeping import Channel, SweepingInstrument

MAKERS = {"keysight": "Keysight Technologies", "rohde-schwarz": "Rohde&Schwarz"}
RANGE_HZ = (10e6, 67e9)
SWEEP_S = 5e-3
SPECTRUM_NOISE_DBM_HZ, RESOLUTIONS = -150.0, 100  # a span holds this many resolution bandwidths
METER_NOISE_DBM = -75.0  # the rms of a diode sensor's reading
# Each reading that a meter averages. A Keysight U2000 takes 5.2 s for 128, and an R&S sensor two apertures of 5 ms.
READING_S = {"keysight": 0.041, "rohde-schwarz": 0.01}
MOST_AUTO_AVERAGES, AUTO_NOISE_SHARE = 256, 0.0023  # it aims for a reading that is steady to 0.01 dB


class SignalGenerator(ScpiInstrument):
    def __init__(self, clock: Clock, dialect: str, serial: str) -> None:
        super().__init__(f"{MAKERS[dialect]},Generator,{serial},1.0", clock)
        self.add_number("FREQ", 1e9, *RANGE_HZ)
        self.add_number("POW", -30, -130, 25)
        self.add_choice("OUTP", "1", "0")

    @property
    def silent(self) -> bool:
        return not self.value("OUTP")


class _PowerReader(SweepingInstrument):
    """Its trace is one power in milliwatts. It starts averaging, and showing watts."""

    silent = True

    def __init__(self, channel: Channel, generator: SignalGenerator, identity: str, rng: np.random.Generator) -> None:
        super().__init__(identity, channel, rng)
        self._generator = generator
        self.add_choice("UNIT:POW", "W", "DBM")

    def points_s(self) -> np.ndarray:
        return np.array([SWEEP_S])

    def _tone(self, times_s: np.ndarray) -> complex:
        """In the root of a milliwatt."""
        generator = self._generator
        s21 = self.channel.s21(np.array([generator.value("FREQ")]), times_s - SWEEP_S / 2) * self.gain(1)
        return complex(s21[0]) * 10 ** (generator.value("POW") / 20) * generator.value("OUTP")

    def _written(self, power_mw: float) -> str:
        if self.strikes("short-block"):
            return ""
        return f"{10 * np.log10(max(power_mw, 1e-20)) if self.values['UNIT:POW'] == 'DBM' else power_mw / 1e3:+.8E}"


class SpectrumAnalyser(_PowerReader):
    """The marker reads the noise until it is sent to the peak."""

    def __init__(
        self, channel: Channel, source: SignalGenerator, dialect: str, serial: str, rng: np.random.Generator
    ) -> None:
        super().__init__(channel, source, f"{MAKERS[dialect]},Spectrum analyser,{serial},1.0", rng)
        self._on_peak, self._mode = False, "TRAC:TYPE" if dialect == "keysight" else "DISP:TRAC:MODE"
        self.add_number("FREQ:CENT", 1e9, *RANGE_HZ, quietly=True)
        self.add_number("FREQ:SPAN", 1e9, 10, RANGE_HZ[1])
        self.add_choice(self._mode, "AVER", "WRIT")
        if dialect == "keysight":
            self.add_choice("CALC:MARK:MODE", "0", "POS")
        else:
            self.add_choice("CALC:MARK", "0", "1")
            self.add_number("SWE:COUN", 0, 0, 1)
        self.handlers |= {
            "CALC:MARK:MAX": lambda _: setattr(self, "_on_peak", True),
            "CALC:MARK:Y?": lambda _: self._written(self.trace()[0].real if self._on_peak else self._noise_mw()),
        }

    def averages(self) -> bool:
        return self.values[self._mode] == "AVER"

    def measure(self, first: int, times_s: np.ndarray) -> np.ndarray:
        spectrum = self.noise(RESOLUTIONS) * self._noise_mw() ** 0.5
        if abs(self._generator.value("FREQ") - self.value("FREQ:CENT")) < self.value("FREQ:SPAN") / 2:
            spectrum[0] += self._tone(times_s)
        return np.abs(spectrum).max(keepdims=True) ** 2

    def _noise_mw(self) -> float:
        return 10 ** (SPECTRUM_NOISE_DBM_HZ / 10) * self.value("FREQ:SPAN") / RESOLUTIONS


class PowerMeter(_PowerReader):
    """It starts by choosing its own count of averages, which is the highest for the weakest signals."""

    def __init__(
        self, channel: Channel, source: SignalGenerator, dialect: str, serial: str, rng: np.random.Generator
    ) -> None:
        super().__init__(channel, source, f"{MAKERS[dialect]},Power meter,{serial},1.0", rng)
        self._filter = ("TRIG:DEL:AUTO", "0", "1") if dialect == "keysight" else ("AVER:TCON", "MOV", "REP")
        self.add_choice(*self._filter)
        self._reading_s, self._count = READING_S[dialect], 1
        self.add_choice("AVER", "1", "0")
        self.add_choice("AVER:COUN:AUTO", "1", "0")
        self.add_number("AVER:COUN", 4, 1, 1024)
        self.add_number("FREQ", 50e6, *RANGE_HZ)
        self.handlers["FETC?"] = lambda _: self._written(self.trace()[0].real)

    def trigger(self) -> None:
        self._count = round(self.value("AVER:COUN")) if self.value("AVER") else 1
        if self.value("AVER") and self.value("AVER:COUN:AUTO"):
            steady_mw = AUTO_NOISE_SHARE * abs(self._tone(np.array([self.clock.now_s()]))) ** 2
            wanted = (10 ** (METER_NOISE_DBM / 10) / max(steady_mw, 1e-20)) ** 2
            self._count = math.ceil(min(wanted, MOST_AUTO_AVERAGES))
        super().trigger()

    def points_s(self) -> np.ndarray:
        return np.array([self._count * self._reading_s])

    def averages(self) -> bool:
        return self.values[self._filter[0]] == self._filter[1]

    def measure(self, first: int, times_s: np.ndarray) -> np.ndarray:
        noise_mw = 10 ** (METER_NOISE_DBM / 10) / self._count**0.5
        return np.abs(abs(self._tone(times_s)) ** 2 + self.rng.normal(0, noise_mw, 1))
