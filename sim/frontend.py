"""One radio's analogue side, with a PlutoSDR's faults."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from controller.ofdm.waveform import phasor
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
SATURATED_RAD = math.radians(10)  # the amplifier's turn of phase when saturated; half of it at the 1 dB point


def filter_gain(frequencies: np.ndarray) -> np.ndarray:
    """The amplitude response of one radio's FIR, at cycles per sample: a little ripple, and a steep edge."""
    edge = np.minimum(np.abs(frequencies) / 0.46, 10)
    return (1 + 0.008 * np.cos(10 * np.pi * frequencies)) / np.sqrt(1 + edge**40)


def amplifier_gain(drive: np.ndarray) -> np.ndarray:
    """Rapp's model with a smoothness of 2, and AM-to-PM. `drive` is the input power over the 1 dB point."""
    return (1 + (10**0.2 - 1) * drive**2) ** -0.25 * np.exp(1j * SATURATED_RAD * drive / (1 + drive))


@dataclass(frozen=True, eq=False)
class Emission:
    """What a transmitter sends: a buffer that repeats, with its image and carrier leak, at some gain."""

    spectrum: np.ndarray
    power: float
    gain_db: float
    compression_point_db: float | None
    _heard: dict[tuple[float, float, bytes], np.ndarray] = field(default_factory=dict)

    @property
    def drive(self) -> float:
        """The amplifier's input over its 1 dB point, at the pilots' mean power."""
        if self.compression_point_db is None:
            return 0.0
        return 10 ** ((self.gain_db - NOMINAL_TX_GAIN_DB - self.compression_point_db) / 10)

    def heard(self, offset: float, delays_samples: np.ndarray) -> np.ndarray:
        """(delays, OVERSAMPLING * samples + 1): one period, and its first value again, at each delay.

        It has passed the amplifier and both radios' filters, which are `offset` cycles per sample apart.
        """
        key = (round(offset, 3), self.drive, delays_samples.tobytes())
        if key not in self._heard:
            size = len(self.spectrum)
            bins = np.rint(np.fft.fftfreq(size) * size).astype(int)
            sent: np.ndarray = np.zeros(size * OVERSAMPLING, np.complex64)
            sent[bins] = self.spectrum * filter_gain(bins / size) / size
            if self.drive:
                samples = np.fft.ifft(sent, norm="forward")
                samples *= amplifier_gain(self.drive * np.abs(samples / NOMINAL_RMS) ** 2)
                sent = np.fft.fft(samples, norm="forward")
                bins = np.arange(-2 * size, 2 * size)  # all of the regrowth that a receiver can be tuned to
            spectra = np.zeros((len(delays_samples), len(sent)), np.complex64)
            delayed = phasor(-np.outer(delays_samples, bins / size))
            spectra[:, bins] = sent[bins] * filter_gain(bins / size + key[0]) * delayed
            periods = np.fft.ifft(spectra, norm="forward")
            self._heard[key] = np.concatenate([periods, periods[:, :1]], axis=1)
        return self._heard[key]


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
        self.emissions = Timeline(self._emission(np.zeros(2, complex), MUTED_DB))

    def load(self, samples: np.ndarray | None) -> None:
        """Repeat these samples (full scale 1) through a 12-bit DAC. With None, only the carrier leaks."""
        sent = np.zeros(2, complex) if samples is None else _twelve_bits(samples * FULL_SCALE) / FULL_SCALE
        self.emissions.set(self._clock.now_s(), self._emission(sent, self.tx_gain_db))

    @property
    def tx_gain_db(self) -> float:
        return self.emissions.latest.gain_db

    @tx_gain_db.setter
    def tx_gain_db(self, gain_db: float) -> None:
        self.emissions.set(self._clock.now_s(), replace(self.emissions.latest, gain_db=gain_db))

    def clock_ratio(self, time_s: float) -> float:
        """The oscillator's true frequency over its nominal one. It wanders by 0.05 ppm in minutes."""
        return 1 + 1e-6 * (self._ppm + 0.05 * math.sin(time_s / 60 + self._drift_rad))

    def mixer(
        self, frequency: float, turn: float, count: int, rng: np.random.Generator, sender: "Frontend | None" = None
    ) -> np.ndarray:
        """A carrier at so many cycles per sample, with this radio's phase noise and that of any `sender`."""
        knots = count // JITTER_SAMPLES + 2
        phase = 2 * np.pi * (turn + frequency * JITTER_SAMPLES * np.arange(knots))
        for radio in (sender, self) if sender else (self,):
            phase += radio._phase_noise_rad(knots, rng)
        ramp = np.arange(JITTER_SAMPLES, dtype=np.float32) / JITTER_SAMPLES
        angle = np.diff(phase).astype(np.float32)[:, None] * ramp + (phase[:-1, None] % (2 * np.pi)).astype(np.float32)
        carrier = np.empty(count, np.complex64)
        carrier.real, carrier.imag = np.cos(angle.ravel()[:count]), np.sin(angle.ravel()[:count])
        return carrier

    @property
    def noise_rise(self) -> float:
        """For the scorer alone: all the noise in the samples over the thermal noise, at the present gain."""
        own_lsb2 = 2 * (ADC_NOISE_LSB**2 + 1 / 12)  # of I and Q: the ADC's noise, and rounding
        return 1 + own_lsb2 / self._thermal_lsb**2

    @property
    def _thermal_lsb(self) -> float:
        gain_db = self.rx_gain_db + 0.4 * math.sin(1.7 * self.rx_gain_db)  # a gain step is not exactly 1 dB
        return FULL_SCALE * 10 ** ((gain_db + NOISE_DBFS_AT_ZERO_GAIN) / 20)

    def digitise(self, signal: np.ndarray, time_s: float, rng: np.random.Generator) -> np.ndarray:
        """12-bit samples, -2048 to 2047, of a signal given in units of the thermal noise's rms."""
        scale = self._thermal_lsb
        noise = rng.standard_normal(2 * len(signal), np.float32)
        noise *= math.hypot(scale / 2**0.5, ADC_NOISE_LSB)
        analogue = scale * signal + complex(scale * self._rx_image) * signal.conj() + noise.view(np.complex64)
        wander = 1 + 0.03 * np.exp(1j * (time_s / 10 + self._drift_rad))
        return _twelve_bits(analogue + complex(FULL_SCALE * self._dc * wander * np.exp(0.3j * self.rx_gain_db)))

    def _emission(self, samples: np.ndarray, gain_db: float) -> Emission:
        sent = samples + self._tx_image * samples.conj() + self._leak
        return Emission(np.fft.fft(sent), float(np.mean(np.abs(sent) ** 2)), gain_db, self._faults.compression_point_db)

    def _phase_noise_rad(self, knots: int, rng: np.random.Generator) -> np.ndarray:
        """At every JITTER_SAMPLES samples."""
        step_rad = math.sqrt(2 * math.pi * self._faults.linewidth_hz * JITTER_SAMPLES / self.sample_rate_hz)
        jitter_rad = math.radians(self._faults.phase_noise_deg) * math.sqrt(1.5)  # interpolating keeps 2/3 of the power
        return np.cumsum(rng.normal(0, step_rad, knots)) + rng.normal(0, jitter_rad, knots)


def _twelve_bits(samples: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    return np.clip(np.rint(parts), -FULL_SCALE, FULL_SCALE - 1).view(np.complex64)
