"""A researcher's own beamformer as a method: f(channels, case) -> (2, M) reflection."""

from collections.abc import Callable

import numpy as np

from controller.arguments import check_reflection
from controller.channels import Channels
from controller.errors import InputError
from controller.problem import Problem, Solution
from controller.states import round_to_states

OwnSolver = Callable[[Channels, int], np.ndarray]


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
