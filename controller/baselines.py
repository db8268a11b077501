"""What a gain is measured against."""

import numpy as np

from controller.problem import Problem, Solution


def solve_random(problem: Problem) -> Solution:
    """Random phases or states, with their exact matching."""
    rng = np.random.default_rng(problem.seed)
    shape = (2, problem.links.shape[2] - 1)
    if problem.table is None:
        return problem.solution(np.exp(2j * np.pi * rng.random(shape)))
    states = rng.integers(len(problem.table), size=shape)
    return problem.solution(problem.table[states], states)


def solve_relay_only(problem: Problem) -> Solution:
    """No surface at all: the direct paths, with their exact matching."""
    return problem.solution(np.zeros((2, problem.links.shape[2] - 1), complex))
