"""What every estimator returns."""

from dataclasses import dataclass

import numpy as np


class Rejected(Exception):
    """The captures give no estimate that can be trusted. The message says why."""


class NotFound(Rejected):
    """The patterns leave no trace above the noise."""


class Interfered(Rejected):
    """Bursts of interference destroyed too much."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """One link: the response to reflections r is `links[:, :-1] @ r + links[:, -1]`, up to a phase per subcarrier."""

    links: np.ndarray
    """(N, G + 1) gains of the G groups, with the direct path last, over each subcarrier's noise and interference."""
    variance: float
    """The mean squared error of one group's gain."""
    powers: np.ndarray
    """(P, N) the squared gains that were measured under the random training patterns. Others stand in for lost ones."""
    mirror: np.ndarray | None = None
    """Other gains that fit as well, subcarrier by subcarrier: magnitudes under two states hide a conjugation."""
    reference_power: np.ndarray | None = None
    """(N,) the squared gains that were measured under a sweep's reference pattern."""
    lost: float = 0.0
    """The share of the captures' pilots that bursts destroyed, whether or not they were taken again."""
    missing: float = 0.0
    """The share of the patterns that no capture saved. `variance` allows for them."""
    regressed: float = 0.0
    """The share of the subcarriers whose gains come from a linear regression on magnitudes under two states. They hold
    only the part of each gain that is in phase with the direct path."""
