"""The OFDM grid and its pilot symbol."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

RMS = 0.25  # of full scale: the peaks of Gaussian-like data then fit the DAC
MAX_OFFSET = 80e-6  # the widest carrier offset that is searched, over the carrier; two Plutos differ by up to 50e-6


@dataclass(frozen=True)
class Waveform:
    carrier_hz: float = 2.4e9
    sample_rate_hz: float = 4e6
    fft_size: int = 64
    subcarriers: int = 48
    dc_guard: int = 2
    prefix_samples: int = 16

    @cached_property
    def bins(self) -> np.ndarray:
        """(N,) the signed FFT bin of each subcarrier, from the lowest frequency up."""
        upper = self.dc_guard + 1 + np.arange(self.subcarriers // 2)
        return np.concatenate([-upper[::-1], upper])

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The subcarriers p that lie one bin below p + 1."""
        return np.flatnonzero(np.diff(self.bins) == 1)

    @cached_property
    def pilot(self) -> np.ndarray:
        """(N,) unit values, whose symbol has a low peak-to-average ratio.

        Random phases, clipped and filtered. A chirp would be as flat, but a shift in frequency then looks like a
        delay. The phases come from a hash so that no library's upgrade changes what stored IQ means.
        """
        seed = np.frombuffer(hashlib.shake_128(b"ris-testbed pilot").digest(self.subcarriers), np.uint8)
        values = np.exp(2j * np.pi * seed / 256)
        grid = np.zeros(4 * self.fft_size, complex)
        for _ in range(200):
            grid[self.bins] = values
            samples = np.fft.ifft(grid)
            limit = 1.1 * np.sqrt(self.subcarriers) / len(grid)
            values = np.exp(1j * np.angle(np.fft.fft(samples / np.maximum(np.abs(samples), limit))[self.bins]))
        return values

    def modulate(self, values: np.ndarray) -> np.ndarray:
        """(..., fft_size) samples of (..., N) subcarrier values. Unit power gives an rms of RMS."""
        grid = np.zeros((*values.shape[:-1], self.fft_size), complex)
        grid[..., self.bins] = values
        return np.fft.ifft(grid, norm="forward") * RMS / np.sqrt(self.subcarriers)

    def delay_samples(self, responses: np.ndarray) -> float:
        """The mean delay of (..., N) responses, within half an FFT of zero."""
        turn = np.vdot(responses[..., self.neighbours + 1], responses[..., self.neighbours])
        return float(np.angle(turn)) * self.fft_size / (2 * np.pi)

    def advance(self, samples: float | np.ndarray) -> np.ndarray:
        """(..., N) factors that take a delay of so many samples out of a response."""
        return phasor(np.multiply.outer(samples, self.bins / self.fft_size))

    def drift(self, offset: float) -> float:
        """Samples gained per sample, at a carrier offset in cycles per sample: one crystal drives both."""
        return offset * self.sample_rate_hz / self.carrier_hz


def phasor(turns: np.ndarray) -> np.ndarray:
    """exp(2j pi turns) in single precision, which numpy vectorises."""
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def split_symbols(samples: np.ndarray, waveform: Waveform) -> np.ndarray:
    """(..., K, fft_size) of (..., samples)."""
    whole = samples.shape[-1] // waveform.fft_size * waveform.fft_size
    return samples[..., :whole].reshape(*samples.shape[:-1], -1, waveform.fft_size)
