"""One radio's analogue side, with a PlutoSDR's faults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controller.ofdm.waveform import phasor
from firmware_iface.clock import Clock
from sim.faults import Faults
from sim.tape import Recording, Tape
from sim.timeline import Timeline

MUTED_DB = -89.75
NOMINAL_TX_GAIN_DB = -20.0  # the scene's powers hold at this gain and this rms
NOMINAL_RMS = 0.25
FULL_SCALE = 2048
NOISE_DBFS_AT_ZERO_GAIN = -104.0
ADC_NOISE_LSB = 0.5
OVERSAMPLING = 16
JITTER_SAMPLES = 16  # how long the synthesiser's phase jitter stays correlated
WANDER_PPM, WANDER_S = 0.05, 60.0  # how far a warm crystal wanders, and the time in which that turns by a radian
SATURATED_RAD = math.radians(10)  # the amplifier's turn of phase when saturated; half of it at the 1 dB point


def filter_gain(frequencies: np.ndarray) -> np.ndarray:
    """The amplitude response of one radio's FIR, at cycles per sample: a little ripple, and a steep edge."""
    edge = np.minimum(np.abs(frequencies) / 0.46, 10)
    return (1 + 0.008 * np.cos(10 * np.pi * frequencies)) / np.sqrt(1 + edge**40)


def amplifier_gain(drive: np.ndarray) -> np.ndarray:
    """Rapp's model with a smoothness of 2, and AM-to-PM. `drive` is the input power over the 1 dB point."""
    turn_rad = SATURATED_RAD * drive / (1 + drive)
    return (np.cos(turn_rad) + 1j * np.sin(turn_rad)) * (1 / np.sqrt(np.sqrt(1 + (10**0.2 - 1) * drive**2)))


@dataclass(frozen=True, eq=False)
class Emission:
    """What a transmitter sends: a buffer that repeats, with its image and carrier leak, or a tape. At some gain."""

    period: np.ndarray
    power: float
    gain_db: float
    compression_point_db: float | None
    tape: Recording | None = None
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
            size = len(self.period)
            bins = np.rint(np.fft.fftfreq(size) * size).astype(int)
            sent: np.ndarray = np.zeros(size * OVERSAMPLING, np.complex64)
            sent[bins] = np.fft.fft(self.period) * filter_gain(bins / size) / size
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
    """Tuning is in plain attributes. What it transmits, and its receive gain, are kept on timelines."""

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
        self._rx_gains_db = Timeline(40.0)
        self._origin_s = clock.now_s()
        self._ppm, self._faults, self._clock = ppm, faults, clock
        turns = np.exp(2j * np.pi * rng.random(5))
        self._tx_image, self._rx_image = 10 ** (faults.image_db / 20) * turns[:2]
        self._leak = NOMINAL_RMS * 10 ** (faults.lo_leak_db / 20) * turns[2]
        self._dc = 10 ** (faults.dc_spur_dbfs / 20) * turns[3]
        self._drift_rad = float(np.angle(turns[4]))
        self.tape = Tape()
        """One for all of its streams, since the timeline remembers those that have ended."""
        self.emissions = Timeline(self._emission(np.zeros(2, complex), MUTED_DB))

    def load(self, samples: np.ndarray | None) -> None:
        """Repeat these samples (full scale 1) through a 12-bit DAC. With None, only the carrier leaks."""
        sent = np.zeros(2, complex) if samples is None else twelve_bits(samples * FULL_SCALE) / FULL_SCALE
        self.emissions.set(self._clock.now_s(), self._emission(sent, self.tx_gain_db))

    def play(self, tape: Recording) -> None:
        """From now on, send whatever is on the tape."""
        idle = self._emission(np.zeros(2, complex), self.tx_gain_db)
        self.emissions.set(self._clock.now_s(), replace(idle, tape=tape))

    def sent(self, first: int, count: int) -> np.ndarray:
        """What enters its filter from sample `first` on, with image and leak. The gain is 1 at the nominal one."""
        sent = np.zeros(count, np.complex64)
        for since_s, until_s, emission in self.emissions.spans(self.time_of(first - 1), self.time_of(first + count)):
            begin, part = self._part(sent, first, since_s, until_s)
            if emission.tape:
                samples = emission.tape.read(begin, len(part))
                part[:] = samples + complex(self._tx_image) * samples.conj() + complex(self._leak)
            else:
                part[:] = emission.period[(begin + np.arange(len(part))) % len(emission.period)]
            part *= np.float32(10 ** ((emission.gain_db - NOMINAL_TX_GAIN_DB) / 20))
        return sent

    @property
    def rx_gain_db(self) -> float:
        return self._rx_gains_db.latest

    @rx_gain_db.setter
    def rx_gain_db(self, gain_db: float) -> None:
        if gain_db != self.rx_gain_db:
            self._rx_gains_db.set(self._clock.now_s(), gain_db)

    @property
    def tx_gain_db(self) -> float:
        return self.emissions.latest.gain_db

    @tx_gain_db.setter
    def tx_gain_db(self, gain_db: float) -> None:
        self.emissions.set(self._clock.now_s(), replace(self.emissions.latest, gain_db=gain_db))

    def clock_ratio(self, time_s: float) -> float:
        """The oscillator's true frequency over its nominal one. It wanders by 0.05 ppm in minutes."""
        return 1 + 1e-6 * (self._ppm + WANDER_PPM * math.sin(time_s / WANDER_S + self._drift_rad))

    def sample_at(self, time_s: float) -> float:
        """How many samples its converters have counted at a moment: the integral of their true rate."""
        return self.sample_rate_hz * ((time_s - self._origin_s) * (1 + 1e-6 * self._ppm) + self._wander_s(time_s))

    def time_of(self, sample: float) -> float:
        """The inverse of `sample_at`."""
        ratio = 1 + 1e-6 * self._ppm
        steady_s = self._origin_s + sample / self.sample_rate_hz / ratio
        return steady_s - self._wander_s(steady_s) / ratio

    def mixer(
        self, frequency: float, turn: float, count: int, rng: np.random.Generator, sender: "Frontend | None" = None
    ) -> np.ndarray:
        """A carrier at so many cycles per sample, with this radio's phase noise and that of any `sender`."""
        knots = count // JITTER_SAMPLES + 2
        phase = 2 * np.pi * (turn + frequency * JITTER_SAMPLES * np.arange(knots))
        for radio in (sender, self) if sender else (self,):
            step_rad, jitter_rad = radio.phase_noise_rad()
            phase += np.cumsum(rng.normal(0, step_rad, knots)) + rng.normal(0, jitter_rad, knots)
        return _between_knots(phase, 0, count)

    @property
    def noise_rise(self) -> float:
        """For the scorer alone: all the noise in the samples over the thermal noise, at the present gain."""
        own_lsb2 = 2 * (ADC_NOISE_LSB**2 + 1 / 12)  # of I and Q: the ADC's noise, and rounding
        return 1 + own_lsb2 / _thermal_lsb(self.rx_gain_db) ** 2

    def digitise(self, signal: np.ndarray, time_s: float, gain_db: float, rng: np.random.Generator) -> np.ndarray:
        """12-bit samples, -2048 to 2047, of a signal given in units of the thermal noise's rms."""
        scale = _thermal_lsb(gain_db)
        noise = rng.standard_normal(2 * len(signal), np.float32)
        noise *= math.hypot(scale / 2**0.5, ADC_NOISE_LSB)
        analogue = scale * signal + complex(scale * self._rx_image) * signal.conj() + noise.view(np.complex64)
        wander = 1 + 0.03 * np.exp(1j * (time_s / 10 + self._drift_rad))
        return twelve_bits(analogue + complex(FULL_SCALE * self._dc * wander * np.exp(0.3j * gain_db)))

    def digitise_from(self, signal: np.ndarray, first: int, rng: np.random.Generator) -> np.ndarray:
        """The same in place, for the samples from number `first` on, each at the gain that held at its time."""
        start_s = self.time_of(first - 1)
        for since_s, until_s, gain_db in self._rx_gains_db.spans(start_s, self.time_of(first + len(signal))):
            _, part = self._part(signal, first, since_s, until_s)
            part[:] = self.digitise(part, start_s, gain_db, rng)
        return signal

    def phase_noise_rad(self) -> tuple[float, float]:
        """The rms of its random walk's step from one knot to the next, JITTER_SAMPLES later, and of a knot's jitter."""
        step_rad = math.sqrt(2 * math.pi * self._faults.linewidth_hz * JITTER_SAMPLES / self.sample_rate_hz)
        jitter_rad = math.radians(self._faults.phase_noise_deg) * math.sqrt(1.5)  # interpolating keeps 2/3 of the power
        return step_rad, jitter_rad

    def _emission(self, samples: np.ndarray, gain_db: float) -> Emission:
        sent = samples + self._tx_image * samples.conj() + self._leak
        power = float(np.mean(np.abs(sent) ** 2))
        return Emission(sent.astype(np.complex64), power, gain_db, self._faults.compression_point_db)

    def _part(self, samples: np.ndarray, first: int, since_s: float, until_s: float) -> tuple[int, np.ndarray]:
        """Of samples from number `first` on, those between two times, and the number of the first of them."""
        begin, end = (max(math.ceil(self.sample_at(time_s)), first) for time_s in (since_s, until_s))
        return begin, samples[begin - first : end - first]

    def _wander_s(self, time_s: float) -> float:
        return -1e-6 * WANDER_PPM * WANDER_S * math.cos(time_s / WANDER_S + self._drift_rad)


class Carrier:
    """As `Frontend.mixer`, for a stream: its phase and the radios' phase noise go on from one block to the next."""

    def __init__(self, radios: Sequence[Frontend], first: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._step_rad, self._jitter_rad = np.linalg.norm([radio.phase_noise_rad() for radio in radios], axis=0)
        self._last_knot = first // JITTER_SAMPLES - 1
        self._walk_rad = 2 * np.pi * rng.random()
        """At the last knot, without its jitter."""
        self._phases_rad = np.zeros(0)
        """At the last two knots, where the next block may begin."""

    def take(self, frequency: float, first: int, count: int) -> np.ndarray:
        """Samples from number `first` on, at so many cycles per sample. Blocks come in order, with or without gaps."""
        low, high = first // JITTER_SAMPLES, (first + count - 1) // JITTER_SAMPLES + 1
        turn_rad = 2 * np.pi * frequency * JITTER_SAMPLES
        skipped = max(low - self._last_knot - 1, 0)
        self._walk_rad += self._rng.normal(skipped * turn_rad, math.sqrt(skipped) * self._step_rad)
        fresh = high - self._last_knot - skipped
        walk_rad = self._walk_rad + np.cumsum(np.append(0, self._rng.normal(turn_rad, self._step_rad, fresh)))
        jittered_rad = walk_rad[1:] + self._rng.normal(0, self._jitter_rad, fresh)
        phases_rad = np.append(self._phases_rad, jittered_rad)[low - high - 1 :]
        whole_turns_rad = walk_rad[-1] - walk_rad[-1] % (2 * np.pi)
        self._last_knot = high
        self._walk_rad = walk_rad[-1] - whole_turns_rad
        self._phases_rad = phases_rad[-2:] - whole_turns_rad
        return _between_knots(phases_rad, first % JITTER_SAMPLES, count)


def _between_knots(phases_rad: np.ndarray, skip: int, count: int) -> np.ndarray:
    """exp(j phase) at `count` samples after the first `skip`, from the phase at every JITTER_SAMPLES samples."""
    ramp = np.arange(JITTER_SAMPLES, dtype=np.float32) / JITTER_SAMPLES
    starts = (phases_rad[:-1, None] % (2 * np.pi)).astype(np.float32)
    angle = (np.diff(phases_rad).astype(np.float32)[:, None] * ramp + starts).ravel()[skip : skip + count]
    carrier = np.empty(count, np.complex64)
    carrier.real, carrier.imag = np.cos(angle), np.sin(angle)
    return carrier


def _thermal_lsb(gain_db: float) -> float:
    """The thermal noise's rms at the ADC."""
    true_db = gain_db + 0.4 * math.sin(1.7 * gain_db)  # a gain step is not exactly 1 dB
    return FULL_SCALE * 10 ** ((true_db + NOISE_DBFS_AT_ZERO_GAIN) / 20)


def twelve_bits(samples: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    return np.clip(np.rint(parts), -FULL_SCALE, FULL_SCALE - 1).view(np.complex64)
