"""The `learned` method: one run of an ONNX graph, then quantising and matching."""

import time
from pathlib import Path

import numpy as np

from controller.arguments import check_size
from controller.learning.model_file import open_model
from controller.learning.quantise import quantise
from controller.problem import Problem, Solution
from controller.rate import snrs, sum_bits


def solve_learned(problem: Problem) -> Solution:
    """The graph's phases. The matching is exact, unless the graph scores the pairs itself as the paper's does."""
    direction, scores = open_model(problem.model, problem.case).run(problem.links, problem.case, problem.seed)
    reflection, states = np.exp(1j * np.angle(direction)), None
    if problem.table is not None:
        states = quantise(problem.links, problem.case, reflection, problem.table)
        reflection = problem.table[states]
    if scores is None:
        return problem.solution(reflection, states)
    from scipy.optimize import linear_sum_assignment

    matching = linear_sum_assignment(scores, maximize=True)[1]
    value = sum_bits(snrs(problem.links, reflection, problem.case), matching)
    return Solution(reflection, states, matching, value, history=(value,))


def time_inference(model: str | Path | None, case: int, subcarriers: int, elements: int, calls: int) -> np.ndarray:
    """Seconds of each of `calls` runs of the graph, warmed up, on fresh random channels. None: the shipped model."""
    check_size(subcarriers, elements, case)
    network = open_model(Path(model) if model else None, case)
    rng = np.random.default_rng(0)
    seconds = np.empty(calls + 1)
    for call in range(calls + 1):
        links = rng.normal(size=(3, subcarriers, 2 * (elements + 1))).view(complex)
        start = time.perf_counter()
        network.run(links, case, seed=0)
        seconds[call] = time.perf_counter() - start
    return seconds[1:]
