"""Other users of the band: Wi-Fi bursts and steady tones."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from controller.ofdm.waveform import phasor
from sim.faults import Faults
from sim.frontend import Frontend, filter_gain

EPOCH_S = 1.0  # bursts are drawn an epoch at a time, each from its own seed, so any instant can be asked for
# IEEE 802.11's transmit mask for a 20 MHz OFDM channel, and silence from a channel's width beyond its end.
MASK_HZ, MASK_DB = (9e6, 11e6, 20e6, 30e6, 50e6), (0, -20, -28, -40, -200)
NOISE_SAMPLES = 2**16
Mixer = Callable[[int, float], np.ndarray]
"""Gives the carrier of a tone, from its number and its frequency in cycles per sample."""


class Interference:
    """One timeline of bursts for the whole room. Powers are relative: 1 is that of the pilots at a receiver."""

    def __init__(self, faults: Faults, carrier_hz: float, rng: np.random.Generator) -> None:
        self._faults = faults
        self._centre_hz = faults.interference_hz or carrier_hz
        self._seed, self._rng = int(rng.integers(2**63)), rng
        self._epoch = lru_cache(4)(self._draw_epoch)
        self._noise = lru_cache(4)(self._draw_noise)

    def bursts(self, start_s: float, end_s: float) -> np.ndarray:
        """(bursts, 3): the start, the end and the amplitude of each burst that overlaps an interval."""
        if not self._faults.burst_duty:
            return np.zeros((0, 3))
        epochs = range(math.floor(start_s / EPOCH_S), math.floor(end_s / EPOCH_S) + 1)
        bursts = np.concatenate([self._epoch(index) for index in epochs])
        return bursts[(bursts[:, 1] > start_s) & (bursts[:, 0] < end_s)]

    def tones(self, radio: Frontend, time_s: float) -> list[tuple[float, float]]:
        """The frequency, in cycles per sample, and the amplitude of each tone after a radio's filter."""
        found = []
        for offset_hz, level_db in self._faults.tones:
            frequency = (
                self._centre_hz + offset_hz - radio.rx_lo_hz * radio.clock_ratio(time_s)
            ) / radio.sample_rate_hz
            found.append((frequency, 10 ** (level_db / 20) * float(filter_gain(np.array(frequency)))))
        return found

    def add(
        self, signal: np.ndarray, radio: Frontend, start_s: float, pilots_rms: float, mixer: Mixer | None = None
    ) -> None:
        """Adds what a radio hears from `start_s` on, whether or not any of the bench's own transmitters is on.

        Without a `mixer`, each tone begins at a random phase.
        """
        rate_hz = radio.sample_rate_hz * radio.clock_ratio(start_s)
        for begin_s, end_s, amplitude in self.bursts(start_s, start_s + len(signal) / rate_hz):
            part = signal[max(round((begin_s - start_s) * rate_hz), 0) : round((end_s - start_s) * rate_hz)]
            noise = self._noise(radio.rx_lo_hz, radio.sample_rate_hz)
            places = self._rng.integers(NOISE_SAMPLES) + np.arange(len(part))
            part += np.float32(pilots_rms * amplitude) * noise.take(places, mode="wrap")
        for number, (frequency, amplitude) in enumerate(self.tones(radio, start_s)):
            if mixer:
                carrier = mixer(number, frequency)
            else:
                carrier = radio.mixer(frequency, self._rng.random(), len(signal), self._rng)
            signal += np.float32(pilots_rms * amplitude) * carrier

    def _draw_epoch(self, index: int) -> np.ndarray:
        """Lengths are uniform in their logarithm, and gaps exponential."""
        faults, rng = self._faults, np.random.default_rng([self._seed, index % 2**63])
        shortest_s, longest_s = (1e-6 * length_us for length_us in faults.burst_us)
        mean_s = (longest_s - shortest_s) / math.log(longest_s / shortest_s) if longest_s > shortest_s else longest_s
        count = int(2 * EPOCH_S * faults.burst_duty / mean_s) + 64
        lengths_s = shortest_s * (longest_s / shortest_s) ** rng.random(count)
        ends_s = np.cumsum(lengths_s + rng.exponential(mean_s * (1 / faults.burst_duty - 1), count))
        levels_db = faults.burst_db + faults.burst_spread_db * rng.uniform(-1, 1, count)
        spans_s = index * EPOCH_S + np.stack([ends_s - lengths_s, np.minimum(ends_s, EPOCH_S)], axis=1)
        return np.column_stack([spans_s, 10 ** (levels_db / 20)])[ends_s - lengths_s < EPOCH_S]

    def _draw_noise(self, lo_hz: float, sample_rate_hz: float) -> np.ndarray:
        """The part of a burst that a radio so tuned lets through. Tuned to the channel's centre, its power is 1."""
        frequencies = np.fft.fftfreq(NOISE_SAMPLES)

        def shape(detuning_hz: float) -> np.ndarray:
            mask_db = np.interp(np.abs(frequencies * sample_rate_hz + detuning_hz), MASK_HZ, MASK_DB)
            return 10 ** (mask_db / 20) * filter_gain(frequencies)

        spectrum = shape(lo_hz - self._centre_hz) / np.linalg.norm(shape(0)) * phasor(self._rng.random(NOISE_SAMPLES))
        return np.fft.ifft(spectrum, norm="forward").astype(np.complex64)
