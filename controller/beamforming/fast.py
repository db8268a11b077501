"""The `fast` method: joint beamforming and matching. The work is done in `controller.kernels`."""

import math
import time
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from controller.kernels.cache import is_stored
from controller.kernels.clock import CLOCK_ADDRESS
from controller.problem import Problem, Solution

_NO_TABLE, _NO_START, _NO_MATCHING = np.empty(0, complex), np.empty((0, 0), complex), np.empty(0, np.int64)


def solve_fast(problem: Problem, matching: np.ndarray | None = None) -> Solution:
    """Never worse than the nearest to `problem.start` that the surface can take. A `matching` is kept fixed."""
    return _search(problem, problem.table, problem.start, matching, True)


def beamform(problem: Problem, matching: np.ndarray | None = None) -> np.ndarray:
    """The (2, M) continuous reflection for a fixed matching, or for the best one. Never worse than `problem.start`."""
    return _search(problem, None, problem.start, matching, True).reflection


def search_states(problem: Problem, reflection: np.ndarray, matching: np.ndarray | None = None) -> np.ndarray:
    """The (2, M) states of `problem.table` found from a continuous reflection, for a fixed matching or the best one.

    The search is local: it has no starts of its own. It is never worse than the nearest states.
    """
    states = _search(problem, problem.table, reflection, matching, False).states
    if states is None:
        raise ValueError("search_states needs a problem with a table of states")
    return states


def is_compiled() -> bool:
    """Whether the kernels are in memory or on disk, so that the first call will not stop to compile them."""
    return load_kernels.cache_info().currsize > 0 or (is_stored("search") and is_stored("settle"))


@cache
def load_kernels(case: int = 1) -> tuple[Any, Any]:
    """The search, and what works out its answer's exact value in this case."""
    name = "settle" if case == 1 else "settle_overheard"
    return import_module("controller.kernels.search").search, getattr(import_module(f"controller.kernels.{name}"), name)


def _search(
    problem: Problem, table: np.ndarray | None, start: np.ndarray | None, fixed: np.ndarray | None, explore: bool
) -> Solution:
    search, settle = load_kernels(problem.case)
    links, case = np.ascontiguousarray(problem.links, complex), problem.case
    _, subcarriers, size = links.shape
    shape = (2, size - 1)
    table = _NO_TABLE if table is None else np.ascontiguousarray(table, complex)
    given = _NO_START if start is None else np.array(start, complex, order="C")
    pairs = _NO_MATCHING if fixed is None else np.array(fixed, np.int64)
    if start is not None and (given.shape != shape or not np.isfinite(given).all()):  # the kernels check nothing
        raise ValueError(f"the reflection to start from must be finite and of shape {shape}")
    if fixed is not None and not np.array_equal(np.sort(pairs), np.arange(subcarriers)):
        raise ValueError("the matching must be a permutation of the subcarriers")
    deadline_s = problem.deadline_s if problem.deadline_s > time.perf_counter() else -math.inf
    found = np.zeros(shape, complex)
    done = search(links, case, table, given, explore, pairs, problem.seed % 2**31, CLOCK_ADDRESS, deadline_s, found)
    answers = []
    for reflection in (found,) if start is None else (given, found):
        states, matching = np.empty(shape, np.int64), np.empty(subcarriers, np.int64) if fixed is None else pairs
        bits, exact = settle(links, case, table, fixed is None, CLOCK_ADDRESS, deadline_s, reflection, states, matching)
        answers.append((reflection, states if len(table) else None, matching, bits))
        done &= exact
    best = answers[-1] if answers[-1][3] > answers[0][3] else answers[0]
    return Solution(*best, "done" if done else "time-limit", (best[3],))
