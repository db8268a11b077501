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
from controller.matching.rules import MatchingRule
from controller.objective import Objective, RelayRate, objective_for, sum_rate
from controller.own_solver import OwnSolver, solve_own
from controller.plugins import load_function, name_of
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
GENERAL = ("fast", "random", "relay-only")  # the rest serve only the paper's problem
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
    relay: str = "decode",
    power: str = "equal",
    matching: MatchingRule = "best",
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
    relay: `decode`, or `amplify` for a relay that forwards what it hears, noise and all. With SNRs of a at the relay
        and b onward, a pair then has a b / (a + b + 1), plus the overheard SNR in case 2.
    power: `equal`, or `optimal` to share each sender's power among its subcarriers, jointly with the rest.
    matching: `best`, or `none` to forward each subcarrier on itself. Or your own function, as a callable or as
        `module:function`, from the (3, N) relay, forward and overheard SNRs at equal powers to the (N,) matching.

    Only `fast`, `random`, `relay-only` and your own method take other than the defaults of the last three.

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
    if type(relay) is type(power) is type(matching) is str and (relay, power, matching) == ("decode", "equal", "best"):
        run = _runner(method, channels, case)
    else:
        topology = "link" if channels.slots == 1 else "relay"
        objective = objective_for(topology, case=case, relay=relay, power=power, matching=matching)
        run = _general_runner(method, channels, objective)
    deadline_s = time.perf_counter() + limit_s
    return run(Problem(channels.links, case, table, start, deadline_s, seed, Path(model) if model else None))


def check_method(method: object, objective: Objective | None = None) -> None:
    """Raises the InputError that `solve` would for this method, so that long work can refuse it before it starts."""
    if not (isinstance(method, str) and method in METHODS):
        _own(method)
    elif objective and method not in GENERAL and (choice := _beyond_the_paper(objective)):
        raise InputError(f"the method {method} cannot serve {choice}; use {', '.join(GENERAL)} or module:function")


def _beyond_the_paper(objective: Objective) -> str | None:
    """The first choice that the paper's methods cannot serve, in words."""
    if objective.worth is not sum_rate:
        return f"the objective {objective.name}"
    if objective.topology == "broadcast":
        return "a broadcast"
    if isinstance(objective, RelayRate) and objective.relay != "decode":
        return f"relay {objective.relay}"
    if isinstance(objective, RelayRate) and objective.matching != "best":
        return f"matching {name_of(objective.matching)}"
    return None if objective.power == "equal" else f"power {objective.power}"


def _runner(method: str | OwnSolver, channels: Channels, case: int) -> Callable[[Problem], Solution]:
    if isinstance(method, str) and method in METHODS:
        return partial(solve_single_link, _load(method, 1)) if channels.slots == 1 else _load(method, case)
    return partial(solve_own, _own(method), channels)


def _general_runner(method: str | OwnSolver, channels: Channels, objective: Objective) -> Callable[[Problem], Solution]:
    """`fast` searches for this very objective. Another method's patterns are only given its matching and powers."""
    from controller.beamforming import joint

    check_method(method, objective)
    case = objective.case if isinstance(objective, RelayRate) else 1
    if not _beyond_the_paper(objective):
        return _runner(method, channels, case)
    joint.load_kernels(objective, searches=method == "fast")
    if method == "fast":
        return partial(joint.solve_jointly, objective=objective)
    run = _runner(method, channels, case)
    return lambda problem: joint.rescored(problem, objective, run(problem))


@cache
def _load(method: str, case: int) -> Callable[[Problem], Solution]:
    if method.endswith("fast"):
        import_module("controller.beamforming.fast").load_kernels(case)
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
