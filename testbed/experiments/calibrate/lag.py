"""Whether the elements are still settling when a pattern is first read. This needs no timer on the board."""

from dataclasses import dataclass

import numpy as np

from firmware_iface.clock import Clock
from testbed.devices.surface import Surface
from testbed.experiments.calibrate.powers import Read

SETTLED = 0.05  # of a step, as after three time constants
PAIRS = 12
REPEATS = (4, 32, 256)  # readings after each switch: the first is over before a room has moved
SIGMAS = 4.0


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
        _, there, back = np.sqrt(heard).reshape(PAIRS, 3, repeats, -1).swapaxes(0, 1)
        # Both directions, so that a drift cancels. The step comes from other readings, so that its noise is its own.
        apart = back - there
        steps = apart[:, -2]
        left = np.einsum("prb,pb->pr", apart[:, -1:] - apart[:, :-2], steps) / (2 * np.sum(steps**2) / PAIRS + 1e-30)
        mean, error = left.mean(axis=0), left.std(axis=0, ddof=1) / PAIRS**0.5
        readings = int(np.argmin(np.append(mean > SETTLED, False))) if mean[0] > SIGMAS * error[0] else 0
        if readings <= repeats // 4 - 1:
            break
    return Lag(readings, reading_s)
