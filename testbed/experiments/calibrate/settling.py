"""The elements' time constant, to microseconds, on a board with a timer."""

import numpy as np

from controller.estimation.surface.settling import Settling
from testbed.lab.parts import Parts
from testbed.lab.planning.settling import measure_settling

SWEEPS = 8  # measurements of the time constant, each with other elements switching together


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
