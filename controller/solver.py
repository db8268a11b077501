"""The one entry to every method."""

import os
import time
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import numpy as np

from controller.arguments import check_case, check_reflection, check_table, check_time_limit, whole_number
from controller.channels import Channels
from controller.errors import InputError
from controller.own_solver import OwnSolver, solve_own
from controller.plugins import load_function
from controller.problem import Problem, Solution
from controller.single_link import solve_single_link

# Imported on first use: cvxpy, numba and onnxruntime are each slow to load.
METHODS = {
    "fast": "controller.beamforming.fast:solve_fast",
    "dcp": "controller.alternation:solve_dcp",
    "bnb": "controller.alternation:solve_bnb",
    "dcp-scs": "controller.alternation:solve_dcp_scs",
    "bnb-scs": "controller.alternation:solve_bnb_scs",
    "dcp+fast": "controller.alternation:solve_dcp_fast",
    "bnb+fast": "controller.alternation:solve_bnb_fast",
    "exact+sdr": "controller.alternation:solve_exact_sdr",
    "dcp-printed": "controller.alternation:solve_dcp_printed",
    "learned": "controller.learning.inference:solve_learned",
    "random": "controller.baselines:solve_random",
    "relay-only": "controller.baselines:solve_relay_only",
}
RELAXED = ("dcp", "bnb", "exact+sdr", "dcp-printed")  # these use the compiled relaxation
# What else a method imports as it runs, loaded beforehand so that no time limit pays for it.
NEEDS = {
    "dcp-scs": ("controller.matching.dcp_scs", "controller.beamforming.sdr_scs"),
    "bnb-scs": ("controller.beamforming.sdr_scs",),
    "dcp-printed": ("controller.matching.dcp_scs",),
}


def solve(
    channels: Channels,
    method: str | OwnSolver = "fast",
    case: int = 1,
    bits: int | None = None,
    *,
    state_table: np.ndarray | None = None,
    start: np.ndarray | None = None,
    time_limit_s: float | None = None,
    seed: int = 0,
    model: str | Path | None = None,
) -> Solution:
    """Chooses both slots' reflections and the subcarrier matching for the highest sum rate.

    A plain link's channels have one slot: the reflections are (1, M), and the matching is the identity.

    channels: the gains of N subcarriers through M elements.
    method: a method's name, such as `fast`, `dcp` or `learned`. Or your own function of the channels and the case that
        returns a (2, M) reflection, as a callable or as `module:function`. Its answer is rounded to the states and
        matched exactly.
    case: 1, or 2 if the destination also uses what it overhears in slot 1.
    bits: 1 to 8 for an ideal surface with 2**bits phases; None for continuous phases.
    state_table: instead, each state's measured complex reflection, in any order.
    start: a (2, M) reflection, such as the last answer's. `fast` never does worse than it.
    time_limit_s: in seconds. When it runs out, the best answer so far is returned with the status `time-limit`.
        Loading the method is not counted.
    seed: the same seed gives the same answer on the same machine, unless the time limit strikes.
    model: an ONNX file for the method `learned`.

    Raises InputError for a bad argument, for case 2 without `h_sid`, and for a size over the method's limit. No method
    takes more than 8,192 subcarriers (4,096 in case 2), 65,536 elements, or 8,388,608 for their product.
    """
    case = check_case(channels, case)
    table = check_table(bits, state_table)
    if start is not None:
        start = check_reflection("start", start, channels)
    limit_s, seed = check_time_limit(time_limit_s), whole_number("seed", seed, 0)
    if model is not None and not isinstance(model, (str, os.PathLike)):
        raise InputError(f"model must be the path of an ONNX file, not {type(model).__name__}")
    run: Callable[[Problem], Solution]
    if isinstance(method, str) and method in METHODS:
        run = partial(solve_single_link, _load(method)) if channels.slots == 1 else _load(method)
    else:
        run = partial(solve_own, _own(method), channels)
    deadline_s = time.perf_counter() + limit_s
    return run(Problem(channels.links, case, table, start, deadline_s, seed, Path(model) if model else None))


def check_method(method: object) -> None:
    """Raises the InputError that `solve` would for this method, so that long work can refuse it before it starts."""
    if not (isinstance(method, str) and method in METHODS):
        _own(method)


@cache
def _load(method: str) -> Callable[[Problem], Solution]:
    if method.endswith("fast"):
        import_module("controller.beamforming.fast").load_kernels()
    if method in RELAXED:
        import_module("controller.beamforming.sdr").load_kernels()
    for needed in NEEDS.get(method, ()):
        import_module(needed)
    module, name = METHODS[method].split(":")
    return getattr(import_module(module), name)


def _own(method: object) -> OwnSolver:
    if callable(method):
        return method
    if isinstance(method, str) and ":" in method:
        return load_function(method, "solver")
    raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}, or give module:function")
