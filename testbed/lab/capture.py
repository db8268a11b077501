"""Raw samples, with all that an estimator needs to know about them."""

from dataclasses import dataclass

import numpy as np

from controller.ofdm.noise import Noise
from testbed.bench.topology import Link


@dataclass(frozen=True, eq=False)
class Capture:
    """Raw samples of one link, and what the surface showed meanwhile."""

    link: Link
    samples: np.ndarray
    patterns: np.ndarray
    """(P, G) states of the groups: one pattern, or one period of a sweep that repeats from an unknown start."""
    dwell_s: float | None
    """The sweep's nominal time per pattern; None for one pattern."""
    noise: Noise
    """What the receiver heard with every transmitter muted."""
    clipped: bool = False
    """Whether the pilots themselves, and not just a burst, reached the end of the ADC's range."""
    settle_s: float = 0.0
    """The part of each dwell that is left for the elements to settle."""
    asked_s: float | None = None
    """The lab's clock when the radio was asked for it."""
