"""One radio's analogue side, with a PlutoSDR's faults."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from firmware_iface.clock import Clock
from sim.faults import Faults
from sim.timeline import Timeline

MUTED_DB = -89.75
NOMINAL_TX_GAIN_DB = -20.0  # the scene's powers hold at this gain and this rms
NOMINAL_RMS = 0.25
FULL_SCALE = 2048
NOISE_DBFS_AT_ZERO_GAIN = -104.0
ADC_NOISE_LSB = 0.5
OVERSAMPLING = 16
JITTER_SAMPLES = 16  # how long the synthesiser's phase jitter stays correlated


def filter_gain(frequencies: np.ndarray) -> np.ndarray:
    """The amplitude response of one radio's FIR, at cycles per sample: a little ripple, and a steep edge."""
    edge = np.minimum(np.abs(frequencies) / 0.46, 10)
    return (1 + 0.008 * np.cos(10 * np.pi * frequencies)) / np.sqrt(1 + edge**40)


@dataclass(frozen=True, eq=False)
class Emission:
    """What a transmitter sends: a buffer that repeats, with its image and carrier leak, at some gain."""

    spectrum: np.ndarray
    gain_db: float
    _heard: dict[float, np.ndarray] = field(default_factory=dict)

    def heard(self, offset: float, positions: np.ndarray) -> np.ndarray:
        """The signal at fractional sample positions, after both radios' filters, `offset` cycles per sample apart."""
        key = round(offset, 3)
        size = len(self.spectrum) * OVERSAMPLING
        if key not in self._heard:
            frequencies = np.fft.fftfreq(len(self.spectrum))
            padded = np.zeros(size, complex)
            padded[np.rint(frequencies * len(self.spectrum)).astype(int)] = (
                self.spectrum * filter_gain(frequencies) * filter_gain(frequencies + key)
            )
            self._heard[key] = (np.fft.ifft(padded) * OVERSAMPLING).astype(np.complex64)
        fine = positions * OVERSAMPLING
        index = np.floor(fine).astype(np.int64)
        share = (fine - index).astype(np.float32)
        index %= size
        before, after = self._heard[key][index], self._heard[key].take(index + 1, mode="wrap")
        return before + share * (after - before)


class Frontend:
    """Tuning and receive gain are plain attributes; what it transmits is kept on a timeline."""

    def __init__(
        self,
        carrier_hz: float,
        sample_rate_hz: float,
        ppm: float,
        faults: Faults,
        clock: Clock,
        rng: np.random.Generator,
    ) -> None:
        self.rx_lo_hz = self.tx_lo_hz = carrier_hz
        self.sample_rate_hz = sample_rate_hz
        self.rx_gain_db = 40.0
        self._ppm, self._faults, self._clock = ppm, faults, clock
        turns = np.exp(2j * np.pi * rng.random(5))
        self._tx_image, self._rx_image = 10 ** (faults.image_db / 20) * turns[:2]
        self._leak = NOMINAL_RMS * 10 ** (faults.lo_leak_db / 20) * turns[2]
        self._dc = 10 ** (faults.dc_spur_dbfs / 20) * turns[3]
        self._drift_rad = float(np.angle(turns[4]))
        self.emissions = Timeline(Emission(np.fft.fft(np.full(2, self._leak)), MUTED_DB))

    def load(self, samples: np.ndarray | None) -> None:
        """Repeat these samples (full scale 1) through a 12-bit DAC. With None, only the carrier leaks."""
        sent = np.zeros(2, complex) if samples is None else _twelve_bits(samples * FULL_SCALE) / FULL_SCALE
        spectrum = np.fft.fft(sent + self._tx_image * sent.conj() + self._leak)
        self.emissions.set(self._clock.now_s(), Emission(spectrum, self.tx_gain_db))

    @property
    def tx_gain_db(self) -> float:
        return self.emissions.latest.gain_db

    @tx_gain_db.setter
    def tx_gain_db(self, gain_db: float) -> None:
        self.emissions.set(self._clock.now_s(), replace(self.emissions.latest, gain_db=gain_db))

    def pace(self, time_s: float) -> float:
        """The oscillator's true frequency over its nominal one. It wanders by 0.05 ppm in minutes."""
        return 1 + 1e-6 * (self._ppm + 0.05 * math.sin(time_s / 60 + self._drift_rad))

    def phase_noise_rad(self, count: int, rng: np.random.Generator) -> np.ndarray:
        knots = count // JITTER_SAMPLES + 2
        step_rad = math.sqrt(2 * math.pi * self._faults.linewidth_hz * JITTER_SAMPLES / self.sample_rate_hz)
        jitter_rad = math.radians(self._faults.phase_noise_deg) * math.sqrt(1.5)  # interpolating keeps 2/3 of the power
        phase = np.cumsum(rng.normal(0, step_rad, knots)) + rng.normal(0, jitter_rad, knots)
        return np.interp(np.arange(count) / JITTER_SAMPLES, np.arange(knots), phase)

    def digitise(self, signal: np.ndarray, time_s: float, rng: np.random.Generator) -> np.ndarray:
        """12-bit samples, -2048 to 2047, of a signal given in units of the thermal noise's rms."""
        gain_db = self.rx_gain_db + 0.4 * math.sin(1.7 * self.rx_gain_db)  # a gain step is not exactly 1 dB
        scale = FULL_SCALE * 10 ** ((gain_db + NOISE_DBFS_AT_ZERO_GAIN) / 20)
        noise = rng.standard_normal(2 * len(signal), np.float32).view(np.complex64)
        analogue = scale * (signal + self._rx_image * signal.conj()) + math.hypot(scale / 2**0.5, ADC_NOISE_LSB) * noise
        wander = 1 + 0.03 * np.exp(1j * (time_s / 10 + self._drift_rad))
        return _twelve_bits(analogue + FULL_SCALE * self._dc * wander * np.exp(0.3j * self.rx_gain_db))


def _twelve_bits(samples: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    return np.clip(np.rint(parts), -FULL_SCALE, FULL_SCALE - 1).view(np.complex64)
