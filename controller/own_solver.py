"""A researcher's own beamformer as a method: f(channels, case) -> (2, M) reflection."""

import os
import sys
from collections.abc import Callable
from importlib import import_module, invalidate_caches

import numpy as np

from controller.arguments import check_reflection
from controller.channels import Channels
from controller.errors import InputError
from controller.problem import Problem, Solution
from controller.states import round_to_states

OwnSolver = Callable[[Channels, int], np.ndarray]


def import_solver(name: str) -> OwnSolver:
    """Finds `module:function` among the installed modules, then in the working folder. Importing runs the module."""
    module, _, attribute = name.partition(":")
    if module.endswith(".py") or not all(part.isidentifier() for part in (*module.split("."), attribute)):
        raise InputError(f"method {name!r} must be module:function, as in my_solver:phases for my_solver.py")
    if callable(function := getattr(sys.modules.get(module), attribute, None)):
        return function
    here = os.getcwd()
    sys.path.append(here)
    invalidate_caches()
    try:
        function = getattr(import_module(module), attribute, None)
    except Exception as error:
        raise InputError(f"method {name}: importing {module} failed: {type(error).__name__}: {error}") from error
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]
    if not callable(function):
        raise InputError(f"method {name}: {module} has no function {attribute}")
    return function


def solve_own(function: OwnSolver, channels: Channels, problem: Problem) -> Solution:
    """Rounds the function's answer and matches it exactly. It is not improved, so the score is the function's own."""
    name = f"the answer of {getattr(function, '__name__', 'the method')}"
    reflection = check_reflection(name, function(channels, problem.case), channels)
    if problem.table is None:
        if (largest := np.abs(reflection).max()) > 1.001:
            raise InputError(f"{name} has a magnitude of {largest:.4g}; a passive element reflects at most 1")
        return problem.solution(reflection.copy())
    nearest = np.abs(reflection[..., None] - problem.table).argmin(axis=-1)
    is_states = np.allclose(problem.table[nearest], reflection, rtol=1e-5, atol=0)
    states = nearest if is_states else round_to_states(reflection, problem.table)
    return problem.solution(problem.table[states], states)
