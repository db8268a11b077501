"""P5 by cvxpy and SCS, as the paper names, then Gaussian randomisation over every pair: the reference for `sdr`."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from controller.beamforming.sdr_lifting import Lifting
from controller.convex import ANSWERED, Resolver
from controller.errors import InputError
from controller.problem import Problem
from controller.states import round_to_states

MAX_COEFFICIENTS = 3_000_000
MAX_SUBCARRIERS = 256
MAX_ELEMENTS = 1024
CANDIDATES = 256
TOLERANCE = 1e-3
MAX_ITERATIONS = 1000
LOWEST_SNR = 0.3
MAX_GAIN = 1000.0  # a hop this much stronger than its partner has no say; more would only upset the scaling


class Relaxation:
    """P5 for one problem, over the N matched pairs only. It is built once, with the matching as a parameter."""

    def __init__(self, problem: Problem) -> None:
        links = problem.links[: problem.case + 1]
        subcarriers, elements = links.shape[1], links.shape[2] - 1
        self._deadline_s = problem.deadline_s
        self._reach = np.abs(links).sum(axis=2) ** 2 / 2  # about what beamforming can give each SNR
        links = links / np.sqrt(np.where(self._reach > 0, self._reach, 1))[..., None]
        fits = subcarriers <= MAX_SUBCARRIERS and elements <= MAX_ELEMENTS
        self._liftings = [Lifting(np.vstack(links[::2])), Lifting(links[1])] if fits else []
        if not fits or sum(lifting.coefficients for lifting in self._liftings) > MAX_COEFFICIENTS:
            raise InputError(
                f"{subcarriers} subcarriers and {elements} elements are too many for the relaxation in SCS; "
                "use the method fast or dcp, or group the elements"
            )

    def solve(self, matching: np.ndarray) -> tuple[list[np.ndarray], str]:
        """Each slot's V, where V V^H is its relaxed matrix, and the status. The list is empty if SCS has no answer."""
        reach = self._reach.copy()
        reach[1] = reach[1, matching]
        weaker = np.minimum(reach[0], reach[1:].sum(axis=0))
        # Far under the noise the rate is linear in the SNR, and would vanish in the solver's tolerance.
        noise = min(1.0, weaker.max() / LOWEST_SNR) or 1.0
        gains = np.minimum(reach / (noise + weaker), MAX_GAIN)
        given = self._resolver.program.param_dict
        given["noise"].value = noise / (noise + weaker)
        given["first"].value = gains[::2].ravel()
        given["pairing"].value = gains[1, :, None] * np.eye(len(matching))[matching]
        status = self._resolver.solve()
        return [lifting.factor() for lifting in self._liftings] if status in ANSWERED else [], status

    @cached_property
    def _resolver(self) -> Resolver:
        rows, size = self._reach.shape
        first, second = cp.Variable((rows - 1) * size), cp.Variable(size)  # each SNR over its reach
        rules = []
        for variable, lifting in zip((first, second), self._liftings, strict=True):
            powers, own_rules = lifting.powers()
            rules += [variable <= powers, *own_rules]
        level, noise = cp.Variable(size), cp.Parameter(size, "noise")  # 1 + alpha and 1, both over the pair's scale
        heard = cp.multiply(cp.Parameter(first.size, "first"), first)
        destination = cp.Parameter((size, size), "pairing") @ second + (heard[size:] if rows == 3 else 0)
        rules += [level <= noise + heard[:size], level <= noise + destination]
        program = cp.Problem(cp.Maximize(cp.sum(cp.log(level))), rules)
        return Resolver(program, TOLERANCE, MAX_ITERATIONS, self._deadline_s)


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
