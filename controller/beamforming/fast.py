"""The `fast` method: joint beamforming and matching."""

import numpy as np

from controller.matching.exact import match_exact
from controller.problem import Problem, Solution
from controller.rate import snrs, sum_bits
from controller.states import round_to_states


def solve_fast(problem: Problem) -> Solution:
    reflection = beamform(problem)
    if problem.table is None:
        return problem.solution(reflection)
    states = search_states(problem, reflection)
    return problem.solution(problem.table[states], states)


def beamform(problem: Problem, matching: np.ndarray | None = None) -> np.ndarray:
    """The (2, M) continuous reflection for a fixed matching, or for the best one. Never worse than `problem.start`."""
    links = problem.links * np.array([1, 1, problem.case - 1])[:, None, None]
    _, count, size = links.shape
    starts = 16
    rng = np.random.default_rng(problem.seed)
    x = _unit(links[:2].conj().mT @ rng.normal(size=(2, count, 2 * starts)).view(complex))
    if problem.start is not None:
        x[:, :-1, 0], x[:, -1, 0] = _unit(problem.start), 1
    odds = np.zeros((count, starts))
    lanes = np.arange(starts)
    best, best_x = -1.0, x[..., 0]
    pairs = np.zeros((count, starts), int)
    for step in range(40):
        y = links @ x[[0, 1, 0]]
        power = abs(y) ** 2
        if matching is not None:
            pairs[:] = matching[:, None]
        elif step % 4 == 0:
            pairs[power[0].argsort(0), lanes] = power[1].argsort(0)
        first, second = 1 + power[0], 1 + power[2] + power[1][pairs, lanes]
        values = np.log(np.minimum(first, second)).sum(0)
        if values.max() > best:
            best, best_x = values.max(), x[..., values.argmax()]
        odds = np.clip(odds + np.log(second / first), -5, 5)
        weight = 1 / (1 + np.exp(-odds))
        pull = np.array([weight / first, weight, (1 - weight) / second])
        pull[1][pairs, lanes] = pull[2]
        gradient = links.conj().mT @ (pull * y)
        gradient = np.array([gradient[0] + gradient[2], gradient[1]])
        x = _unit(gradient + 0.6 * x * np.sqrt((abs(gradient) ** 2).sum(1, keepdims=True) / size))
    return _unit(best_x[:, :-1] * best_x[:, -1:].conj())


def search_states(problem: Problem, reflection: np.ndarray, matching: np.ndarray | None = None) -> np.ndarray:
    """The (2, M) states of `problem.table` found from a continuous reflection, for a fixed matching or the best one."""
    table = problem.table
    assert table is not None

    def value(states: np.ndarray) -> float:
        snr = snrs(problem.links, table[states], problem.case)
        return sum_bits(snr, match_exact(snr) if matching is None else matching)

    return max(
        (round_to_states(reflection * np.exp(1j * turn), table) for turn in np.linspace(-0.5, 0.5, 9)), key=value
    )


def _unit(x: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(x))
