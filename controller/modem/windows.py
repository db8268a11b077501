"""From samples to the spectra of a frame's symbols."""

from dataclasses import dataclass

import numpy as np

from controller.modem.layout import symbol_samples
from controller.ofdm.waveform import Waveform, phasor


@dataclass(frozen=True)
class Arrival:
    """When a frame arrives, and on which carrier."""

    start: float
    """The place in the stream of its first sample, over the path of mean delay."""
    offset: float
    """The carrier offset in cycles per sample. It also gives the drift of the sender's sample clock."""
    waveform: Waveform

    def place(self, samples: float | np.ndarray) -> float | np.ndarray:
        """Where in the stream the sender's sample of that number falls."""
        return self.start + samples / (1 + self.waveform.drift(self.offset))

    def opening(self, symbols: int | np.ndarray) -> float | np.ndarray:
        """Where the FFT's window opens for these symbols: half a prefix early, with room for echoes on both sides."""
        return self.place(symbols * symbol_samples(self.waveform) + self.waveform.prefix_samples / 2)

    def needs(self, symbols: int) -> int:
        """The length of stream that holds the windows of so many symbols."""
        return round(float(self.opening(symbols - 1))) + self.waveform.fft_size


class Windows:
    """The FFT windows of a frame's first symbols, in samples that begin at place `origin` of the stream."""

    def __init__(self, arrival: Arrival, symbols: int, origin: int) -> None:
        waveform = self._waveform = arrival.waveform
        exact = np.asarray(arrival.opening(np.arange(symbols))) - origin
        self._starts = np.rint(exact).astype(np.intp)
        self._within = phasor(-arrival.offset * np.arange(waveform.fft_size))
        early = exact - self._starts + waveform.prefix_samples / 2
        turns = np.multiply.outer(early, waveform.bins / waveform.fft_size)
        self._factors = phasor(turns - arrival.offset * (self._starts - self._starts[0])[:, None])

    def cut(self, samples: np.ndarray) -> np.ndarray:
        """(S, fft_size)"""
        size = self._waveform.fft_size
        every = np.ndarray((len(samples) - size + 1, size), samples.dtype, samples, strides=2 * samples.strides)
        return every[self._starts]

    def spectra(self, windows: np.ndarray) -> np.ndarray:
        """(S, fft_size) or (fft_size,), with the carrier offset taken out of each window."""
        from scipy import fft

        return fft.fft(windows * self._within, norm="forward", overwrite_x=True)

    def subcarriers(self, spectra: np.ndarray) -> np.ndarray:
        """(S, N) of `spectra`, all on one reference of time and of phase."""
        return spectra.take(self._waveform.bins, axis=-1) * self._factors
