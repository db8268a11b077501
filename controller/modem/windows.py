"""From samples to the spectra of a frame's symbols."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from controller.modem.compiled import kernels
from controller.modem.layout import symbol_samples
from controller.ofdm.waveform import Waveform


@dataclass(frozen=True)
class Arrival:
    """When a frame arrives, and on which carrier."""

    start: float
    """The place in the stream of its first sample, over the path of mean delay."""
    offset: float
    """The carrier offset in cycles per sample. It also gives the drift of the sender's sample clock."""
    waveform: Waveform
    spin_variance: float = math.inf
    """Of the offset in radians a symbol, if an earlier frame has shown it."""

    def place(self, samples: float | np.ndarray) -> float | np.ndarray:
        """Where in the stream the sender's sample of that number falls."""
        return self.start + samples / (1 + self.waveform.drift(self.offset))

    def opening(self, symbols: int | np.ndarray) -> float | np.ndarray:
        """Where the FFT's window opens for these symbols: half a prefix early, with room for echoes on both sides."""
        return self.place(symbols * symbol_samples(self.waveform) + self.waveform.prefix_samples / 2)

    def needs(self, symbols: int) -> int:
        """The length of stream that holds the windows of so many symbols."""
        return round(float(self.opening(symbols - 1))) + self.waveform.fft_size


@dataclass(frozen=True, eq=False)
class Spectra:
    """A frame's first S symbols, all on one reference of time and of phase."""

    planes: np.ndarray
    """(3, S, N): the subcarriers of the samples, of their conjugates, and of a constant 1."""
    guard_powers: np.ndarray
    """(S,) the mean power of the empty subcarriers."""


def demodulate(samples: np.ndarray, origin: int, arrival: Arrival, symbols: int, scale: float = 1.0) -> Spectra:
    """From samples that begin at place `origin` of the stream, each multiplied by `scale`."""
    from scipy import fft

    compiled, waveform = kernels().windows, arrival.waveform
    first = arrival.opening(0)
    openings = np.arange(symbols) * (arrival.opening(1) - first) + (first - origin)
    windows = np.zeros((2 * symbols + 1, waveform.fft_size), np.complex64)
    compiled.cut(samples, openings, arrival.offset, scale / waveform.fft_size, windows)
    planes = np.empty((3, symbols, waveform.subcarriers), np.complex64)
    guard_powers = np.empty(symbols, np.float32)
    compiled.pick(
        *(fft.fft(windows, overwrite_x=True), openings, arrival.offset, waveform.prefix_samples / 2),
        *(waveform.bins, guard_bins(waveform), planes, guard_powers),
    )
    return Spectra(planes, guard_powers)


@lru_cache(8)
def guard_bins(waveform: Waveform) -> np.ndarray:
    """The empty bins, but for bin 0, into which the sender's carrier leaks."""
    return np.setdiff1d(np.arange(1, waveform.fft_size), waveform.bins % waveform.fft_size)
