"""Lists of patterns to scan."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controller import InputError
from testbed.devices.surface import Surface
from testbed.lab.patterns import opposites

MAX_PATTERNS, MAX_STATES = 250_000, 2**26


@dataclass(frozen=True, eq=False)
class Codebook:
    states: np.ndarray
    """(P, M) as seen from the front, row by row."""
    origin: str
    """Where it came from, for people."""
    labels: dict[str, list[Any]] = field(default_factory=dict)
    """Fields that go into each pattern's line, such as its file's name or its direction."""


def check_size(patterns: int, surface: Surface) -> None:
    if patterns > (most := min(MAX_PATTERNS, MAX_STATES // len(surface.dead))):
        raise InputError(f"{patterns:,} patterns are over the limit of {most:,} for this surface; use several scans")


def random_codebook(surface: Surface, count: int, seed: int) -> Codebook:
    check_size(count, surface)
    return Codebook(surface.random_patterns(count, np.random.default_rng([seed, 5])), f"random, seed {seed}")


def hadamard_codebook(surface: Surface, count: int | None, seed: int) -> Codebook:
    """The rows of the smallest Sylvester matrix with a column for each live element and one for the direct path.

    +1 is state 0, and -1 is the state that reflects most differently. A larger `count` goes through the rows again,
    each time with +1 as a new random pattern: magnitudes alone need several such sets to give the channel.
    """
    live = np.flatnonzero(~surface.dead)
    order = 1 << len(live).bit_length()
    count = count or order
    check_size(count, surface)
    bases = surface.random_patterns(-(-count // order), np.random.default_rng([seed, 5]))
    bases[0] = 0
    columns = np.zeros(len(surface.dead), np.uint16)
    columns[live] = 1 + np.arange(len(live))
    sets, rows = np.divmod(np.arange(count), order)
    negative = np.bitwise_count(rows.astype(np.uint16)[:, None] & columns) % 2
    states = np.where(negative, opposites(surface.table)[bases[sets]], bases[sets])
    return Codebook(states, f"Hadamard of order {order}")
