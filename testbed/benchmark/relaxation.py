"""The peer `sdr`: the paper's relaxation written plainly in cvxpy, with none of this project's tuning."""

import warnings

import cvxpy as cp
import numpy as np

from controller import Channels
from controller.problem import Problem

CANDIDATES = 300
MAX_ROUNDS = 10


def sdr(channels: Channels, case: int) -> np.ndarray:
    """Alternates exact matching with SCS and Gaussian randomisation, until the matching repeats or nothing is won."""
    rng, problem = np.random.default_rng(0), Problem(channels.links, case)
    best = problem.solution(np.exp(2j * np.pi * rng.random((2, channels.elements))))
    for _ in range(MAX_ROUNDS):
        links = channels.links * np.array([1, 1, case - 1])[:, None, None]
        links[1] = links[1, best.matching]
        answer = problem.solution(_draw_best(links, _lifted_optimum(links, case), rng))
        if answer.sum_bits <= best.sum_bits:
            break
        if np.array_equal(answer.matching, best.matching):
            return answer.reflection
        best = answer
    return best.reflection


def _lifted_optimum(links: np.ndarray, case: int) -> np.ndarray:
    """Both slots' matrices, for links whose forward rows are in matched order."""
    size = links.shape[2]
    unit = np.abs(links[0]).sum(axis=1).mean() ** 2  # SCS needs SNRs near 1
    slots = [cp.Variable((size, size), hermitian=True) for _ in range(2)]
    relay, forward, overheard = (
        cp.real(cp.sum(cp.multiply(link @ slots[index % 2], link.conj()), axis=1)) / unit
        for index, link in enumerate(links)
    )
    weaker = cp.minimum(relay, forward + overheard if case == 2 else forward)
    constraints = [slot >> 0 for slot in slots] + [cp.real(cp.diag(slot)) == 1 for slot in slots]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        cp.Problem(cp.Maximize(cp.sum(cp.log(1 / unit + weaker))), constraints).solve(solver=cp.SCS, eps=1e-4)
    if slots[0].value is None:
        raise OSError("SCS found no answer for the peer sdr; leave it out of --peers")
    return np.array([slot.value for slot in slots])


def _draw_best(links: np.ndarray, lifted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    strengths, directions = np.linalg.eigh(lifted)
    noise = rng.normal(size=(2, links.shape[2], 2 * CANDIDATES)).view(complex)
    phases = np.angle(directions @ (np.sqrt(strengths.clip(0))[..., None] * noise))
    candidates = np.exp(1j * (phases - phases[:, -1:]))
    relay, forward, overheard = np.abs(links @ candidates[[0, 1, 0]]) ** 2
    value = np.log1p(np.minimum(relay[:, :, None], overheard[:, :, None] + forward[:, None])).sum(axis=0)
    first, second = divmod(int(value.argmax()), CANDIDATES)
    return np.array([candidates[0, :-1, first], candidates[1, :-1, second]])
