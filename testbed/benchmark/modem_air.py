"""Two radios and a channel for the modem alone: quick, and with each impairment set by hand.

The radios' faults are the simulator's own. Resampling and the channel are worked out here, on one whole stream.
"""

from dataclasses import dataclass, field

import numpy as np

from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.waveform import RMS, Waveform
from sim.clock import SimClock
from sim.faults import Faults
from sim.frontend import FULL_SCALE, NOISE_DBFS_AT_ZERO_GAIN, Frontend, amplifier_gain, filter_gain

WAVEFORM = Waveform(sample_rate_hz=2e6)
RECEIVED_RMS = 0.12  # where an AGC would leave it
ECHO_SPACING_SAMPLES = 0.8
PROBE_DB, PROBE_SYMBOLS = -33.0, 3
PUSH_DB, PUSH_DEG, PUSH_SHAPE_DB = 1.0, 20.0, -25.0


@dataclass
class Air:
    snr_db: float
    """On a subcarrier, as a mean over them, before the radios' filters."""
    seed: int = 0
    waveform: Waveform = WAVEFORM
    ppm: float = 50.0
    echoes: tuple[float, ...] = (1.0, 0.3, 0.1)
    """Each path's amplitude."""
    coherence_ms: float = np.inf
    probing: bool = False
    """Whether the surface changes the channel a little every few symbols."""
    faults: Faults = field(default_factory=Faults)
    tone: tuple[float, float] | None = None
    """Cycles per sample, and dB over the signal."""

    def __post_init__(self) -> None:
        self._rng = rng = np.random.default_rng(self.seed)
        waveform = self.waveform
        self._sender, self._receiver = (
            Frontend(waveform.carrier_hz, waveform.sample_rate_hz, 0, self.faults, SimClock(False), rng)
            for _ in range(2)
        )
        self._level = np.sqrt(10 ** (self.snr_db / 10) * waveform.subcarriers / waveform.fft_size)
        self._gain_db = 20 * np.log10(RECEIVED_RMS / np.hypot(self._level, 1)) - NOISE_DBFS_AT_ZERO_GAIN
        self._profile = np.array(self.echoes) / np.linalg.norm(self.echoes)
        self.taps = self._profile * np.exp(2j * np.pi * rng.random(len(self.echoes)))
        self.offset = self.ppm * 1e-6 * waveform.carrier_hz / waveform.sample_rate_hz
        self.noise: Noise = measure_noise(self._digitise(np.zeros(256 * waveform.fft_size, complex)), waveform)

    def carry(
        self, samples: np.ndarray, pushes: tuple[int, ...] = (), bursts: tuple[tuple[int, int], ...] = ()
    ) -> np.ndarray:
        """What the receiver takes. Pushes are at these samples, and bursts 5 dB over the signal between these."""
        from scipy import fft, signal

        rng, count = self._rng, len(samples)
        size = fft.next_fast_len(count + 256)
        self._sender.load(np.pad(samples, (0, size - count)))
        spectrum = fft.fft(self._sender.emissions.latest.period)
        if (point_db := self.faults.compression_point_db) is not None:
            sent = fft.ifft(spectrum)
            spectrum = fft.fft(sent * amplifier_gain(np.abs(sent / RMS) ** 2 * 10 ** (-point_db / 10)))
        frequencies = fft.fftshift(fft.fftfreq(size))
        spectrum = fft.fftshift(spectrum) * filter_gain(frequencies) * filter_gain(frequencies + self.offset) / size

        # The chirp transform sums the spectrum at the receiver's instants, which are exact for any clock.
        ratio = 1 + self.ppm * 1e-6
        resample = signal.CZT(size, count, np.exp(2j * np.pi * ratio / size))
        heard = np.zeros(count, complex)
        for index, gains in enumerate(self._gains(count, pushes)):
            heard += gains * resample(spectrum * np.exp(-2j * np.pi * frequencies * index * ECHO_SPACING_SAMPLES))
        heard *= np.exp(2j * np.pi * frequencies[0] * ratio * np.arange(count)) * (self._level / RMS)
        heard *= self._receiver.mixer(self.offset, rng.random(), count, rng, self._sender)
        for first, last in bursts:
            heard[first:last] += self._level * 10 ** (5 / 20) * self._gaussian(len(heard[first:last]))
        return self._digitise(heard)

    def _gains(self, count: int, pushes: tuple[int, ...]) -> np.ndarray:
        """(paths, count). Fading leaves the total power alone, so that a stream has one SNR."""
        rng, waveform, paths = self._rng, self.waveform, len(self.taps)
        dwell = PROBE_SYMBOLS * (waveform.fft_size + waveform.prefix_samples) + 1
        times_s = np.arange(count) / waveform.sample_rate_hz
        doppler_hz = 0.423 / (self.coherence_ms * 1e-3) * rng.choice([-1, 1], paths) * rng.uniform(0.5, 1, paths)
        gains = self.taps[:, None] * np.exp(2j * np.pi * np.outer(doppler_hz, times_s))
        if self.probing:
            changes = 10 ** (PROBE_DB / 20) * self._profile[:, None] * self._gaussian(paths, count // dwell + 1)
            gains += np.repeat(changes, dwell, axis=1)[:, :count]
        bend, scale = np.zeros(paths), np.ones(count, complex)
        for index, place in enumerate(pushes):
            # Every second push undoes the last one's gain and shape, so that the stream's SNRs stay as they were.
            drawn = self._gaussian(paths) * (np.arange(paths) > 0)
            bend = -bend if index % 2 else 10 ** (PUSH_SHAPE_DB / 20) * drawn / (np.linalg.norm(drawn) or 1)
            gains[:, place:] += bend[:, None]
            turn = np.exp(1j * np.radians(PUSH_DEG) * rng.choice([-1, 1]))
            scale[place:] *= 10 ** (PUSH_DB / 20 * (-1) ** index) * turn
        return gains * scale

    def _gaussian(self, *shape: int) -> np.ndarray:
        return self._rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def _digitise(self, heard: np.ndarray) -> np.ndarray:
        if self.tone:
            frequency, level_db = self.tone
            carrier = self._receiver.mixer(frequency, self._rng.random(), len(heard), self._rng)
            heard = heard + self._level * 10 ** (level_db / 20) * carrier
        return self._receiver.digitise(heard.astype(np.complex64), 0.0, self._gain_db, self._rng) / FULL_SCALE
