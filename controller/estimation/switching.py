"""Finding, from the signal alone, when a free-running board switched patterns."""

import numpy as np

from controller.ofdm.waveform import phasor

CLOCK_TOLERANCE = 0.015  # how far the board's clock may be from the radio's


def capture_samples(patterns: int, dwell_samples: float) -> int:
    """A capture this long holds every pattern of a repeating sweep once, whole, wherever it starts."""
    return 64 * int(np.ceil((patterns + 1.2) * dwell_samples * (1 + CLOCK_TOLERANCE) / 64))


def find_switches(samples: np.ndarray, period: int, dwell_samples: float) -> tuple[float, float]:
    """The first switch and the true dwell, in samples, of a capture of a pilot that repeats after `period`.

    The pilot differs from itself one period later only where a switch lies between the two. That difference is
    a train of pulses, and its strongest line near the nominal rate gives their spacing and position.
    """
    block = max(period // 8, int(dwell_samples) // 32)
    count = (len(samples) - period) // block * block
    before, after = samples[:count], samples[period : period + count]
    change = before * np.complex64(np.exp(1j * np.angle(np.vdot(before, after))))
    change -= after
    parts = change.view(np.float32).reshape(-1, 2 * block)
    pulses = np.einsum("ij,ij->i", parts, parts)
    pulses -= pulses.mean()

    size = 4 << len(pulses).bit_length()
    lines = np.abs(np.fft.rfft(pulses, size))
    nominal = size * block / dwell_samples
    low, high = int(nominal * (1 - CLOCK_TOLERANCE)), int(nominal * (1 + CLOCK_TOLERANCE)) + 2
    peak = low + int(np.argmax(lines[low:high]))
    left, top, right = lines[peak - 1 : peak + 2].astype(float)
    between = np.clip((right - left) / max(2 * (2 * top - left - right), 1e-30), -0.5, 0.5)
    rate = (peak + between) / size
    centre = -np.angle(phasor(-rate * np.arange(len(pulses))) @ pulses) / (2 * np.pi * rate)
    dwell = block / rate
    return float((centre * block + (block + period) / 2) % dwell), float(dwell)
