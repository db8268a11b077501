"""A slow, plain transmitter and channel, written apart from the simulator: sums of tones at the true frequencies."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from controller.ofdm.waveform import Waveform
from firmware_iface.walsh_sweep import Sweep

WAVEFORM = Waveform()


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def selective(rng, waveform, columns, taps=4):
    """(N, columns) responses of unit mean power."""
    return np.exp(-2j * np.pi * np.outer(waveform.bins, np.arange(taps)) / waveform.fft_size) @ (
        gaussian(rng, taps, columns) / np.sqrt(taps)
    )


def received_pilot(rng, waveform, gains, ppm, noise=1.0):
    """The pilot through (samples, N) gains, from a crystal `ppm` off, with a random start and phase."""
    count = len(gains)
    time = np.arange(count) * (1 + ppm * 1e-6) + rng.uniform(0, waveform.fft_size)
    radians = (2 * np.pi * np.outer(time / waveform.fft_size % 1, waveform.bins)).astype(np.float32)
    tones = np.cos(radians) + 1j * np.sin(radians)
    carrier = ppm * 1e-6 * waveform.carrier_hz / waveform.sample_rate_hz * np.arange(count) + rng.random()
    signal = (tones * gains) @ waveform.pilot * np.exp(2j * np.pi * carrier)
    return (signal + np.sqrt(noise * waveform.fft_size) * gaussian(rng, count)).astype(np.complex64)


def error_db(estimate, truth):
    """The error's power over the truth's, allowing a phase per subcarrier."""
    turn = np.exp(1j * np.angle(np.sum(estimate.conj() * truth, axis=1)))
    return 10 * np.log10(np.sum(np.abs(estimate * turn[:, None] - truth) ** 2) / np.sum(np.abs(truth) ** 2))


def bursts(rng, count, duty, longest=12000):
    """(count,) bool: frames of 120 to `longest` samples, with random gaps."""
    on, at, mean = np.zeros(count + 5 * longest, bool), 0, (longest - 120) / np.log(longest / 120)
    while duty and at < len(on):
        at += int(rng.exponential(mean * (1 - duty) / duty))
        length = int(120 * (longest / 120) ** rng.random())
        on[at : at + length], at = True, at + length
    return on[-count:]


@dataclass
class SweptLink:
    """A link under a repeating sweep, with a noise of 1 per subcarrier. Levels in dB are over random patterns."""

    seed: int
    groups: int = 16
    snr_db: float = 20.0
    direct_db: float = -12.0
    taps: int = 4
    table: tuple = (1, -1)
    symbols: int = 2
    ppm: float = 50.0
    clock: float = 0.005
    jitter_deg: float = 0.0
    time_constant: float = 0.0
    """In samples."""
    guard: int = 0
    duty: float = 0.0
    longest: int = 3000
    tone_db: float = -np.inf
    waveform: Waveform = WAVEFORM
    TONE_BIN, DC = 9.4, 20 - 5j

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        groups, snr = self.groups, 10 ** (self.snr_db / 10)
        base, rows = rng.integers(2, size=groups), max(8, 1 << (groups - 1).bit_length())
        patterns = Sweep(base, 1 - base, np.arange(groups) + (groups < rows), rows).patterns()
        self.reflections = np.array(self.table, complex)[patterns]
        self.links = selective(rng, self.waveform, groups + 1, self.taps) * np.sqrt(snr / groups)
        self.links[:, -1] *= np.sqrt(snr * 10 ** (self.direct_db / 10) / np.mean(np.abs(self.links[:, -1]) ** 2))
        self.dwell = self.symbols * self.waveform.fft_size + 2 * self.waveform.prefix_samples + self.guard
        self.power = np.sum(np.abs(self.links) ** 2)

    def muted(self, count=8192):
        rng, size = self.rng, self.waveform.fft_size
        tone = np.exp(2j * np.pi * (self.TONE_BIN / size * np.arange(count) + rng.random()))
        wifi = bursts(rng, count, self.duty, self.longest) * gaussian(rng, count) * 10 ** (25 / 20)
        others = np.sqrt(self.power) * (wifi + tone * 10 ** (self.tone_db / 20))
        return (self.DC + np.sqrt(size) * gaussian(rng, count) + others).astype(np.complex64)

    def capture(self, periods=1):
        """Also sets `first_switch`, in samples."""
        rng, patterns = self.rng, len(self.reflections)
        count, dwell = int((periods * patterns + 1) * self.dwell * 1.015), self.dwell * (1 + self.clock)
        start = rng.uniform(0, dwell * patterns)
        self.first_switch = -start % dwell
        shown = ((np.arange(count) + start) // dwell).astype(int) % patterns
        gains = (self.reflections @ self.links[:, :-1].T + self.links[:, -1])[shown]
        if self.time_constant:
            kept = np.exp(-1 / self.time_constant)
            gains = gains[0] + lfilter([1 - kept], [1, -kept], gains - gains[0], axis=0)
        phase = np.repeat(rng.normal(size=count // 16 + 1), 16)[:count] + 0.07 * np.cumsum(rng.normal(size=count))
        signal = received_pilot(rng, self.waveform, gains, self.ppm, 0) * np.exp(
            1j * np.radians(self.jitter_deg) * phase
        )
        return (signal + self.muted(count)).astype(np.complex64)
