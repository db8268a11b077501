"""Finding, from the signal alone, when a free-running board switched patterns."""

import math
from dataclasses import dataclass
from functools import cache
from types import ModuleType

import numpy as np

from controller.ofdm.pilots import kernels as window_kernels
from controller.ofdm.waveform import Waveform

CLOCK_TOLERANCE = 0.015  # how far the board's clock may be from the radio's
BLOCKS_PER_DWELL = 5  # the fewest: the pulses' fundamental needs no more
LOUD = 12.0  # times the lower quartile of the power: 97% of random patterns are weaker, and strong bursts are not
# A switch's pulse is centred this share of the settling time late: 0.2 for an exponential, 0.5 for a straight ramp.
PULSE_DELAY = 0.35


@dataclass(frozen=True)
class Switches:
    first: float
    """The sample at which the first switch's pulse is centred."""
    dwell: float
    """The true dwell, in samples."""

    def windows(self, length: int, settle_samples: float, count: int) -> np.ndarray:
        """The starts of all windows of `length` in `count` samples: each amid what settling leaves of its dwell."""
        first = self.first + (0.5 - PULSE_DELAY) * settle_samples + (self.dwell - length) / 2
        return np.arange(first % self.dwell, count - length + 0.99, self.dwell).astype(np.int64)


@cache
def kernels() -> ModuleType:
    from controller.receiver_kernels import sweeps

    return sweeps


def dwell_samples_for(symbols: int, waveform: Waveform, settle_samples: int = 0) -> int:
    """The dwell that leaves so many symbols, clear of the settling and of a prefix on each side."""
    return symbols * waveform.fft_size + 2 * waveform.prefix_samples + settle_samples


def dwell_symbols(dwell_samples: float, waveform: Waveform, settle_samples: float = 0) -> int:
    """The whole symbols that a dwell leaves."""
    return int((dwell_samples + 0.5 - settle_samples - dwell_samples_for(0, waveform)) // waveform.fft_size)


def capture_samples(patterns: int, dwell_samples: float) -> int:
    """A capture this long holds every pattern of a repeating sweep once, whole, wherever it starts."""
    return 64 * math.ceil((patterns + 1) * dwell_samples * (1 + CLOCK_TOLERANCE) / 64)


def find_switches(
    centred: np.ndarray, dwell_samples: float, waveform: Waveform, tolerance: float = CLOCK_TOLERANCE
) -> Switches:
    """From a capture of pilots without DC or tones, and the nominal dwell.

    The pilot differs from itself some symbols later only where a switch lies between the two. That difference is a
    train of pulses, and its strongest line near the nominal rate gives their spacing and position. The difference in
    amplitude alone is a second train, which the phase noise of a strong direct path does not reach.
    """
    size = waveform.fft_size
    block = min(1 << int(math.log2(dwell_samples / BLOCKS_PER_DWELL)), size)
    block *= max(int(dwell_samples / (4 * BLOCKS_PER_DWELL * size)), 1)
    step = max(block, size)
    lag = max(int(0.4 * dwell_samples / step + 0.01), 1) * step // block
    energies = np.empty(len(centred) // block)
    products = np.empty(len(energies) - lag, complex)
    window_kernels().block_sums(centred.view(np.float32), block, lag, energies, products)
    rate, centre = kernels().switch_line(energies, products, LOUD, block / dwell_samples, tolerance)
    return Switches(centre * block % (block / rate), block / rate)
