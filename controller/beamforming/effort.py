"""Running the compiled search of `kernels.objectives`, and how hard it tries."""

import math
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from controller.kernels.clock import CLOCK_ADDRESS

STARTS = 16  # the kernels' lanes
_NONE = np.empty(0, complex)


class Effort(NamedTuple):
    """The stages of the search, in order. The kernel reads the fields by position."""

    leaps: int
    """Steps that set every element to the phase of its gradient. They suit beams, and overshoot nulls."""
    stages: int
    """Of quasi-Newton ascent, each on a sharper form of the objective."""
    steps: int
    """The most in a stage."""
    tolerance: float
    """A step is idle if it gains less than this many bits per subcarrier, or this share of a smaller value."""
    patience: int
    """So many idle steps in a row end a stage."""
    state_steps: int = 0
    """As `leaps`, among the states."""
    sweeps: int = 0
    """Of annealing among the states, one element at a time."""
    hot: float = 0.25
    """The first temperature, over the mean change that a move offers."""
    cold: float = 0.035


@cache
def _as_array(effort: Effort) -> np.ndarray:
    return np.array(effort)


def run_search(
    kernel: Callable[..., bool],
    problem: tuple[Any, ...],
    elements: int,
    table: np.ndarray | None,
    start: np.ndarray | None,
    effort: Effort,
    seed: int,
    deadline_s: float,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each start's best (STARTS, elements) reflection and its worth, to float32 precision, and whether time sufficed.

    `problem` is the kernel's own first arguments.
    """
    found = np.empty((STARTS, elements), complex)
    worths = np.empty(STARTS)
    done = kernel(
        *problem,
        _NONE if table is None else np.ascontiguousarray(table),
        1.0 if table is None else np.abs(table).max(),
        _NONE if start is None else np.ascontiguousarray(start).ravel(),
        _as_array(effort),
        seed % 2**31,
        CLOCK_ADDRESS,
        deadline_s if deadline_s > time.perf_counter() else -math.inf,
        found,
        worths,
    )
    return found, worths, done
