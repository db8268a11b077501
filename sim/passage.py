"""A stretch of a transmitter's samples on its way to a receiver: filter, amplifier, filter, the other's clock, delays.

All of it is done on one FFT's worth of samples, with a margin at each end that is then thrown away.
"""

import math
from functools import lru_cache

import numpy as np

from controller.ofdm.waveform import phasor
from sim.frontend import NOMINAL_RMS, amplifier_gain, filter_gain

MARGIN_SAMPLES = 64
TAPER_SAMPLES = 24  # of the margin. In the rest of it, the filters' ringing falls by 79 dB
AMPLIFIER_OVERSAMPLING = 3  # products up to the fifth order then do not fold back into the band
_TAPER = (np.sin(np.pi / 2 * (np.arange(TAPER_SAMPLES) + 0.5) / TAPER_SAMPLES) ** 2).astype(np.float32)


class Passage:
    """For `count` samples of a receiver. The first is taken at the sender's sample `position`, and each next one
    `step` of the sender's samples later. The sender's carrier is `offset` cycles per sample above the receiver's.
    """

    def __init__(self, position: float, step: float, count: int, offset: float, delays_samples: np.ndarray) -> None:
        from scipy.fft import next_fast_len

        self._count, self._step, self._offset, self._delays = count, step, offset, tuple(delays_samples)
        self._before = MARGIN_SAMPLES + math.ceil(delays_samples.max())
        self._heard_size = next_fast_len(self._before + count + MARGIN_SAMPLES, real=True)
        begin = position - self._before * step
        self.first = math.floor(begin)
        """The number of the first of the sender's samples that it needs."""
        self.size = next_fast_len(math.ceil(self._heard_size * round(step, 2)), real=True)
        """How many it needs."""
        self._fraction = begin - self.first

    def delayed(self, sent: np.ndarray, compression_point_db: float | None) -> np.ndarray:
        """(delays, count), from the (size,) samples that enter the sender's filter. Those are overwritten.

        Their rms is NOMINAL_RMS at the level from which the amplifier's 1 dB point is counted.
        """
        from scipy import fft

        if (sent == sent[0]).all():  # only the carrier leaks
            filters = filter_gain(np.zeros(1)) * filter_gain(np.array([self._offset]))
            return np.full((len(self._delays), self._count), sent[0] * filters, np.complex64)
        sent[:TAPER_SAMPLES] *= _TAPER
        sent[-TAPER_SAMPLES:] *= _TAPER[::-1]
        frequencies, tx_filter, rx_filter = _filters(self.size, round(self._step, 3), round(self._offset, 3))
        spectrum = fft.fftshift(fft.fft(sent, norm="forward", overwrite_x=True)) * tx_filter
        if compression_point_db is not None:
            spectrum = _amplified(spectrum, compression_point_db)
        spectrum *= rx_filter * phasor(frequencies * np.float32(self._fraction))
        heard = fft.fft(_resampled(spectrum, self._step, self._heard_size), overwrite_x=True)
        copies = fft.ifft(heard * _delay_ramps(self._heard_size, self._delays), overwrite_x=True)
        return copies[:, self._before : self._before + self._count]


@lru_cache(32)
def _filters(size: int, step: float, offset: float) -> tuple[np.ndarray, ...]:
    """The bins' frequencies from the lowest up, and the sender's and the receiver's gains there."""
    frequencies = (np.arange(size) - size // 2) / size
    values = (frequencies, filter_gain(frequencies), filter_gain(frequencies * step + offset))
    return tuple(value.astype(np.float32) for value in values)


def _amplified(spectrum: np.ndarray, compression_point_db: float) -> np.ndarray:
    """The band is left off centre among the finer samples: the amplifier sees only their envelope."""
    from scipy import fft

    samples = fft.ifft(spectrum, AMPLIFIER_OVERSAMPLING * len(spectrum), norm="forward")
    drive = (samples.real**2 + samples.imag**2) * np.float32(10 ** (-compression_point_db / 10) / NOMINAL_RMS**2)
    samples *= amplifier_gain(drive)
    return fft.fft(samples, norm="forward", overwrite_x=True)[: len(spectrum)]


def _resampled(spectrum: np.ndarray, step: float, count: int) -> np.ndarray:
    """x[n] = sum over k of spectrum[k] exp(2j pi (k - K // 2) n step / K), by Bluestein's chirp z-transform."""
    from scipy import fft

    # Rounding the step moves the last of a million samples by under 0.001.
    inner, kernel, outer = _chirps(len(spectrum), round(step, 9), count)
    return fft.ifft(fft.fft(spectrum * inner, len(kernel)) * kernel, overwrite_x=True)[:count] * outer


@lru_cache(32)
def _chirps(size: int, step: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k n = (k^2 + n^2 - (n - k)^2) / 2 turns the sum into a convolution between two chirps."""
    from scipy import fft

    half_turns = step / size / 2
    lags = np.arange(fft.next_fast_len(size + count - 1, real=True))
    lags[count:] -= len(lags)
    bins, samples = np.arange(size), np.arange(count)
    inner = phasor(half_turns * bins**2)
    outer = phasor(half_turns * (samples**2 - 2 * (size // 2) * samples))
    return inner, fft.fft(phasor(-half_turns * lags**2)), outer


@lru_cache(32)
def _delay_ramps(size: int, delays_samples: tuple[float, ...]) -> np.ndarray:
    return phasor(-np.outer(delays_samples, np.fft.fftfreq(size)))
