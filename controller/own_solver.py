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
    return problem.solution(*round_own_answer(name, reflection, problem.table))


def round_own_answer(
    name: str, reflection: np.ndarray, table: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The reflection that the surface will take, and its states. An answer that is made of states keeps them."""
    if table is None:
        if (largest := np.abs(reflection).max()) > 1.001:
            raise InputError(f"{name} has a magnitude of {largest:.4g}; a passive element reflects at most 1")
        return reflection.copy(), None
    nearest = np.abs(reflection[..., None] - table).argmin(axis=-1)
    is_states = np.allclose(table[nearest], reflection, rtol=1e-5, atol=0)
    states = nearest if is_states else round_to_states(reflection, table)
    return table[states], states
