"""Phases for a fixed matching: the paper's semidefinite relaxation (P5), then Gaussian randomisation (Algorithm 4).

P5 is solved in low rank, with a certificate. The work is done in `controller.kernels.sdr`.
"""

import math
import time
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from controller.errors import InputError
from controller.kernels.cache import is_stored
from controller.kernels.clock import CLOCK_ADDRESS
from controller.problem import Problem
from controller.rate import DB_PER_BIT

MAX_SUBCARRIERS = 1024
MAX_ELEMENTS = 4096
MAX_SPAN = 512  # the rank of a slot's links; near this a solve takes many seconds
TOLERANCE_DB = 0.005  # per subcarrier; under 1 nat a subcarrier, the same share of the rate
MAX_STEPS = 2000  # most relaxations take 20 to 100
LEAST_RANK, MAX_RANK = 3, 32
RANK_PER_ROOT = 1.3
LANES = 16  # as in the kernels, which cannot be imported without numba
BATCHES = 16  # of a candidate in each lane, for each slot
_NO_TABLE = np.empty(0, complex)


class Relaxed(NamedTuple):
    """P5's optimum lies between `bits` and `bound_bits`."""

    bits: float
    bound_bits: float
    status: str
    """`done` when they are within the tolerance, else `time-limit` or `inaccurate`."""


class Relaxation:
    """P5 for one problem. Each matching's solve starts where the last one ended, and the first at `problem.start`."""

    def __init__(self, problem: Problem) -> None:
        _, subcarriers, size = problem.links.shape
        if subcarriers > MAX_SUBCARRIERS or size - 1 > MAX_ELEMENTS:
            raise InputError(
                f"{subcarriers} subcarriers and {size - 1} elements are too many for the semidefinite relaxation, "
                f"which takes up to {MAX_SUBCARRIERS} and {MAX_ELEMENTS}; use the method fast, or group the elements"
            )
        factor, self._relax, self._randomise = load_kernels()
        self._problem, self._seed = problem, problem.seed % 2**31
        links, peaks = np.ascontiguousarray(problem.links, complex), np.zeros((3, subcarriers))
        columns = size + -size % LANES
        self._links: list[np.ndarray] = []
        for slot, rows in enumerate((problem.case * subcarriers, subcarriers)):
            basis = np.zeros((min(rows, size, MAX_SPAN + 1), columns), np.complex64)
            mix = np.empty((len(basis), rows), np.complex64)
            span = factor(links, slot, problem.case, peaks, mix, basis)
            if span > MAX_SPAN:
                raise InputError(
                    f"these links have a rank over {MAX_SPAN}, too high for the semidefinite relaxation; "
                    "use the method fast, or group the elements or subcarriers"
                )
            self._links += basis[:span], mix[:span]
        mixes = self._links[1::2]
        most = min(max(map(len, mixes)) + 1, MAX_RANK)  # the optimum's rank is at most the links'
        self._links.append(peaks)
        self._v, self._odds = np.zeros((2, most, columns), np.complex64), np.ones(subcarriers)
        self._ranks = np.array([min(_first_rank(mix), most) for mix in mixes])
        if problem.start is not None:
            self._v[:, 0, : size - 1], self._v[:, 0, size - 1] = problem.start, 1

    def solve(self, matching: np.ndarray) -> Relaxed:
        deadline_s = self._problem.deadline_s
        tolerance = TOLERANCE_DB / DB_PER_BIT * math.log(2)
        value, bound, met = self._relax(
            *self._links, matching, tolerance, MAX_STEPS, CLOCK_ADDRESS, deadline_s, self._v, self._ranks, self._odds
        )
        status = "done" if met else "time-limit" if time.perf_counter() >= deadline_s else "inaccurate"
        return Relaxed(value / math.log(2), bound / math.log(2), status)

    def factors(self) -> list[np.ndarray]:
        """Each slot's V, where V V^H is its relaxed matrix."""
        return [v[:rank, : self._problem.links.shape[2]].T for v, rank in zip(self._v, self._ranks, strict=True)]

    def randomise(self, matching: np.ndarray) -> np.ndarray:
        """The (2, M) reflection that is best on the true objective among candidates drawn from the last solve."""
        problem = self._problem
        table = _NO_TABLE if problem.table is None else np.ascontiguousarray(problem.table, complex)
        reflection = np.empty((2, problem.links.shape[2] - 1), complex)
        self._seed += 1
        self._randomise(*self._links, matching, self._v, self._ranks, table, BATCHES, self._seed, reflection)
        return reflection


def _first_rank(mix: np.ndarray) -> int:
    """The optimum's rank is about the root of the number of directions that share the links' energy."""
    if RANK_PER_ROOT**2 * len(mix) < (LEAST_RANK + 1) ** 2:
        return LEAST_RANK
    energies = np.square(mix.view(np.float32)).sum(axis=1)
    return max(LEAST_RANK, int(RANK_PER_ROOT * energies.sum() / np.linalg.norm(energies)))


def is_compiled() -> bool:
    """Whether the kernels are in memory or on disk, so that the first call will not stop to compile them."""
    return load_kernels.cache_info().currsize > 0 or (is_stored("relax", "sdr") and is_stored("match"))


@cache
def load_kernels() -> tuple[Any, Any, Any]:
    from controller.kernels.sdr.factor import factor
    from controller.kernels.sdr.randomise import randomise
    from controller.kernels.sdr.relax import relax

    return factor, relax, randomise
