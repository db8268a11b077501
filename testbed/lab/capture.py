"""Raw samples, with all that an estimator needs to know about them."""

from dataclasses import dataclass

import numpy as np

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
    dc: complex
    """The receiver's DC spur with every transmitter muted."""
    noise_power: float
    """The receiver's noise per subcarrier with every transmitter muted."""

    def centred(self) -> np.ndarray:
        """The samples without the DC spur."""
        return np.asarray(self.samples, np.complex64) - np.complex64(self.dc)
