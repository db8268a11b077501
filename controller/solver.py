"""The one entry to every method."""

import time
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np

from controller.channels import Channels
from controller.errors import InputError
from controller.problem import Problem, Solution
from controller.states import ideal_table

# Imported on first use: cvxpy, numba and onnxruntime are each slow to load.
METHODS = {
    "fast": "controller.beamforming.fast:solve_fast",
    "dcp": "controller.alternation:solve_dcp",
    "bnb": "controller.alternation:solve_bnb",
    "dcp+fast": "controller.alternation:solve_dcp_fast",
    "bnb+fast": "controller.alternation:solve_bnb_fast",
    "exact+sdr": "controller.alternation:solve_exact_sdr",
    "learned": "controller.learning.inference:solve_learned",
    "random": "controller.baselines:solve_random",
    "relay-only": "controller.baselines:solve_relay_only",
}


def solve(
    channels: Channels,
    method: str = "fast",
    case: int = 1,
    bits: int | None = None,
    *,
    state_table: np.ndarray | None = None,
    start: np.ndarray | None = None,
    time_limit_s: float | None = None,
    seed: int = 0,
    model: str | Path | None = None,
) -> Solution:
    """Choose both slots' reflections and the subcarrier matching."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    table = state_table if state_table is not None else ideal_table(bits) if bits else None
    deadline_s = np.inf if time_limit_s is None else time.perf_counter() + time_limit_s
    return _load(method)(Problem(channels.links, case, table, start, deadline_s, seed, Path(model) if model else None))


@cache
def _load(method: str) -> Callable[[Problem], Solution]:
    module, name = METHODS[method].split(":")
    return getattr(import_module(module), name)
