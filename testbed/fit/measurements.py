"""What `fit` is given, whichever kind of file it came from."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controller.fitting.terms import grid_neighbours
from controller.states import ideal_table
from testbed.bench.topology import TOPOLOGIES, Link
from testbed.devices.surface import Surface


@dataclass(frozen=True)
class Choices:
    """The user's answers to what a file may leave open. Each names a column, or an array."""

    pattern_column: str | None = None
    power_column: str | None = None
    unit: str | None = None
    by: str | None = None
    """The column whose values are positions, to be fitted apart."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """One position's. Axes: P patterns, N frequencies, M elements."""

    surface: Surface
    states: np.ndarray
    """(P, M)."""
    readings: dict[str, np.ndarray]
    """For each link, (P, N) complex responses or their magnitudes."""
    unit: str
    """Of 20 log10 of a reading, such as dBm."""
    read_as: str
    """Which columns and units were used, for people."""
    shape_is_known: bool = True
    is_scan: bool = False
    """Whether the readings are over the noise, as a scan's are. A table has no noise level."""
    spacing_hz: float | None = None
    position: dict[str, Any] | None = None
    links: tuple[Link, ...] = TOPOLOGIES["link"]
    labels: list[str] = field(default_factory=list)
    """The other columns that take a few values, and so might tell positions apart."""

    @property
    def neighbours(self) -> np.ndarray:
        """(K, 2) elements. If the shape is only a guess, they may also be one line, such as a surface's columns."""
        grid = grid_neighbours(self.surface.shape)
        return grid if self.shape_is_known else np.vstack([grid, grid_neighbours((1, len(self.surface.dead)))])


def assumed_surface(states: np.ndarray, shape: tuple[int, int] | None, bits: int | None) -> Surface:
    """Ideal states, with the fewest bits that hold the (P, M) patterns, and a square or else one row."""
    elements = states.shape[1]
    side = math.isqrt(elements)
    shape = shape or ((side, side) if side**2 == elements else (1, elements))
    return Surface(shape, ideal_table(bits or max(int(states.max()).bit_length(), 1)), np.zeros(elements, bool))
