"""How fast the elements settle: to a reading's length on any board, and to microseconds on one with a timer."""

from dataclasses import dataclass

import numpy as np

from controller.estimation.surface.settling import Settling
from firmware_iface.clock import Clock
from testbed.devices.surface import Surface
from testbed.experiments.calibrate.powers import Read
from testbed.lab.parts import Parts
from testbed.lab.planning.settling import measure_settling

SETTLED = 0.05  # of a step, as after three time constants
PAIRS = 12
REPEATS = (4, 32, 256)  # readings after each switch: the first is over before a room has moved
SIGMAS = 4.0
SWEEPS = 8  # measurements of the time constant, each with other elements switching together


@dataclass(frozen=True)
class Lag:
    readings: int
    """After a switch, that still show the pattern before."""
    reading_s: float
    """From one reading to the next: the resolution."""

    @property
    def extra_s(self) -> float:
        return self.readings * self.reading_s


def measure_lag(read: Read, surface: Surface, clock: Clock, rng: np.random.Generator) -> Lag:
    """Switches between pairs of patterns, and reads each again and again."""
    for repeats in REPEATS:
        start_s = clock.now_s()
        heard = np.array(
            [read(np.repeat(surface.random_patterns(2, rng)[[0, 1, 0]], repeats, axis=0)) for _ in range(PAIRS)]
        )
        reading_s = (clock.now_s() - start_s) / (3 * repeats * PAIRS)
        _, there, back = heard.reshape(PAIRS, 3, repeats, -1).swapaxes(0, 1)
        # With a share s of the step still to come, the powers of the two directions differ by 1 - 2 s of the whole.
        # The whole comes from other readings than the one that it is compared with, so that its noise is its own.
        apart = back - there
        sizes = np.einsum("pb,pb->p", apart[:, -1], apart[:, -2])
        left = np.einsum("prb,pb->pr", apart[:, -1:] - apart[:, :-2], apart[:, -2]) / 2
        size = max(sizes.mean(), 1e-300)
        mean = left.mean(axis=0) / size
        error = np.std(left - np.outer(sizes, mean), axis=0, ddof=1) / (size * PAIRS**0.5)
        readings = int(np.argmin(np.append(mean > SETTLED, False))) if mean[0] > SIGMAS * error[0] else 0
        if readings <= repeats // 3:  # the last readings have then settled too
            break
    return Lag(readings, reading_s)


def measure_time_constant(parts: Parts, rng: np.random.Generator) -> Settling | None:
    """By timed sweeps, if the lab's own first measurement succeeded. The uncertainty is from the scatter of several."""
    if not (first := parts.found.settling):
        return None
    fits = [first, *(measure_settling(parts.acquirer, rng) for _ in range(SWEEPS - 1))]
    times_s = np.array([fit.time_constant_s for fit in fits if fit])
    if len(times_s) < 3:
        return first
    sample_s = 1 / parts.settings.waveform.sample_rate_hz  # a switch's moment is known only to a few of these
    return Settling(float(times_s.mean()), float(np.hypot(times_s.std(ddof=1) / len(times_s) ** 0.5, 2 * sample_s)))
