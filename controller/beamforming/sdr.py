"""Phases for a fixed matching: the paper's semidefinite relaxation (P5), then Gaussian randomisation (Algorithm 4)."""

import threading
from functools import lru_cache

import cvxpy as cp
import numpy as np

from controller.beamforming.sdr_lifting import Cones, Layout, Lifting
from controller.convex import Resolver
from controller.errors import InputError
from controller.problem import Problem
from controller.states import round_to_states

MAX_COEFFICIENTS = 4_000_000
MAX_ELEMENTS = 1024
CANDIDATES = 256
TOLERANCE = 1e-3
MAX_ITERATIONS = 1000
LOWEST_SNR = 0.3


class Relaxation:
    """P5 for one problem. Each matching re-solves it from the last one's answer."""

    def __init__(self, problem: Problem) -> None:
        links = problem.links[: problem.case + 1]
        subcarriers, elements = links.shape[1], links.shape[2] - 1
        self._slots = [np.vstack(links[::2]), links[1]]
        self._liftings = [Lifting(slot) for slot in self._slots] if elements <= MAX_ELEMENTS else []
        layouts = tuple(lifting.layout for lifting in self._liftings)
        if not layouts or sum(layout.coefficients for layout in layouts) > MAX_COEFFICIENTS:
            raise InputError(
                f"{subcarriers} subcarriers and {elements} elements are too many for the semidefinite relaxation; "
                "use the method fast or dcp+fast, or group the elements"
            )
        program, self._cones = _program(layouts, threading.get_ident())
        self._resolver = Resolver(program, TOLERANCE, MAX_ITERATIONS, problem.deadline_s)

    def solve(self, matching: np.ndarray) -> tuple[list[np.ndarray], str]:
        """Each slot's V, where V V^H is its relaxed matrix, and the status. The list is empty if SCS has no answer."""
        size = len(matching)
        first, second = self._slots[0], self._slots[1][matching]
        peaks = np.abs(np.vstack([first, second])).sum(axis=1).reshape(-1, size) ** 2
        reach = np.minimum(peaks[0], peaks[1:].sum(axis=0)) / 2
        # Far under the noise the rate is linear in the SNR, and would vanish in the solver's tolerance.
        noise = min(1.0, reach.max() / LOWEST_SNR) or 1.0
        scale = noise + reach
        self._resolver.program.param_dict["noise"].value = noise / scale
        for lifting, cones, links in zip(self._liftings, self._cones, (first, second), strict=True):
            lifting.load(cones, links / np.sqrt(np.resize(scale, len(links)))[:, None])
        status = self._resolver.solve()
        if status not in ("done", "inaccurate"):
            return [], status
        return [lifting.factor(cones) for lifting, cones in zip(self._liftings, self._cones, strict=True)], status


@lru_cache(maxsize=8)
def _program(layouts: tuple[Layout, Layout], thread: int) -> tuple[cp.Problem, list[Cones]]:
    """Built once for each size and `thread`, since solving writes to it."""
    first, second = cones = [Cones(layout) for layout in layouts]
    size = layouts[1].rows
    level, noise = cp.Variable(size), cp.Parameter(size, "noise")  # 1 + alpha and 1, both over the pair's scale
    destination = second.powers + first.powers[size:] if layouts[0].rows > size else second.powers
    rules = [*first.rules, *second.rules, level <= noise + first.powers[:size], level <= noise + destination]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(level))), rules), cones


def randomise(
    problem: Problem, factors: list[np.ndarray], matching: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The (2, M) reflection that is best on the true objective among all pairs of the two slots' candidates."""
    first, second = (_candidates(factor, problem.table, rng) for factor in factors)
    relay, forward, overheard = (
        np.abs(link[:, :-1] @ candidates.T + link[:, -1:]) ** 2
        for link, candidates in zip(problem.links, (first, second, first), strict=True)
    )
    overheard *= problem.case - 1
    nats = sum(
        np.log1p(np.minimum(relay[p, :, None], overheard[p, :, None] + forward[q])) for p, q in enumerate(matching)
    )
    best_first, best_second = divmod(int(np.argmax(nats)), CANDIDATES)
    return np.array([first[best_first], second[best_second]])


def _candidates(factor: np.ndarray, table: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    draws = rng.normal(size=(CANDIDATES, 2 * factor.shape[1])).view(complex) @ factor.T
    phases = np.angle(draws[:, :-1]) - np.angle(draws[:, -1:])
    if table is None:
        return np.exp(1j * phases)
    phases[1::2] += rng.uniform(-np.pi, np.pi, (CANDIDATES // 2, 1)) / len(table)  # or a rank of 1 rounds only one way
    return table[round_to_states(np.exp(1j * phases), table)]
