"""The paper's Algorithms 2 and 3: alternate a matching method with a beamformer until neither gains."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from controller.beamforming.sdr import Relaxation
from controller.errors import InputError
from controller.matching.bnb import match_bnb
from controller.matching.dcp import match_dcp
from controller.matching.exact import match_exact
from controller.problem import Problem, Solution
from controller.rate import db_per_subcarrier, snrs, sum_bits
from controller.states import round_to_states

Matcher = Callable[[np.ndarray, float], tuple[np.ndarray, str]]
"""(3, N) SNRs and a deadline -> the matching and a status."""
Beamformer = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, str]]
"""The present (2, M) reflection and a matching -> a reflection that the surface can take, and a status."""

MAX_ROUNDS = 20
MIN_GAIN = 0.002  # bits per subcarrier; under 1 bit per subcarrier, a share of the rate


def alternate(problem: Problem, match: Matcher, beamform: Beamformer) -> Solution:
    """The best answer seen. `history` holds its value after the first matching and after each round."""
    reflection = problem.start
    if reflection is None:
        reflection = np.exp(2j * np.pi * np.random.default_rng(problem.seed).random((2, problem.links.shape[2] - 1)))
    reflection = _feasible(reflection, problem.table)
    snr = snrs(problem.links, reflection, problem.case)
    matching, status = match(snr, problem.deadline_s)
    best, statuses = (reflection, matching), [status]
    history = [sum_bits(snr, matching)]
    tried: set[bytes] = set()
    while matching.tobytes() not in tried and len(tried) < MAX_ROUNDS:
        if time.perf_counter() >= problem.deadline_s:
            statuses.append("time-limit")
            break
        tried.add(matching.tobytes())
        reflection, status = beamform(reflection, matching)
        snr = snrs(problem.links, reflection, problem.case)
        rematched, match_status = match(snr, problem.deadline_s)
        statuses += [status, match_status]
        value = sum_bits(snr, matching)
        if rematched.tobytes() != matching.tobytes() and (raised := sum_bits(snr, rematched)) > value:
            matching, value = rematched, raised
        if value > history[-1]:
            best = reflection, matching
        history.append(max(value, history[-1]))
        if len(tried) > 1 and history[-1] - history[-2] <= MIN_GAIN * min(len(matching), history[-1]):
            break
    status = next(each for each in ("time-limit", "solver-failed", "inaccurate", "done") if each in statuses)
    states = None if problem.table is None else np.abs(best[0][..., None] - problem.table).argmin(axis=-1)
    return Solution(best[0], states, best[1], history[-1], status, tuple(history))


def _feasible(reflection: np.ndarray, table: np.ndarray | None) -> np.ndarray:
    if table is None:
        return np.exp(1j * np.angle(reflection))
    is_state = (reflection[..., None] == table).any(axis=-1)
    return np.where(is_state, reflection, table[round_to_states(reflection, table)])


class SdrBeamformer:
    """The relaxation in low rank. It keeps the widest gap that its certificates left."""

    def __init__(self, problem: Problem) -> None:
        self._relaxation = Relaxation(problem)
        self.gap_db: float | None = None

    def __call__(self, reflection: np.ndarray, matching: np.ndarray) -> tuple[np.ndarray, str]:
        relaxed = self._relaxation.solve(matching)
        self.gap_db = max(self.gap_db or 0.0, db_per_subcarrier(relaxed.bound_bits - relaxed.bits, len(matching)))
        return self._relaxation.randomise(matching), relaxed.status


def scs_beamformer(problem: Problem) -> Beamformer:
    from controller.beamforming import sdr_scs

    relaxation, rng = sdr_scs.Relaxation(problem), np.random.default_rng([problem.seed, 1])

    def beamform(reflection: np.ndarray, matching: np.ndarray) -> tuple[np.ndarray, str]:
        factors, status = relaxation.solve(matching)
        return sdr_scs.randomise(problem, factors, matching, rng) if factors else reflection, status

    return beamform


def fast_beamformer(problem: Problem) -> Beamformer:
    from controller.beamforming import fast

    def beamform(reflection: np.ndarray, matching: np.ndarray) -> tuple[np.ndarray, str]:
        reflection = fast.beamform(replace(problem, start=reflection), matching)
        if problem.table is not None:
            reflection = problem.table[fast.search_states(problem, reflection, matching)]
        return reflection, "done"

    return beamform


def _method(
    match: Matcher, beamformer: Callable[[Problem], Beamformer], max_subcarriers: float = np.inf
) -> Callable[[Problem], Solution]:
    def solve(problem: Problem) -> Solution:
        if (subcarriers := problem.links.shape[1]) > max_subcarriers:
            raise InputError(
                f"this method's matching takes up to {max_subcarriers} subcarriers, not {subcarriers}; "
                "use the method fast, whose matching is exact"
            )
        beamform = beamformer(problem)
        solution = alternate(problem, match, beamform)
        return replace(solution, relaxation_gap_db=beamform.gap_db) if isinstance(beamform, SdrBeamformer) else solution

    return solve


def _match_dcp_scs(snr: np.ndarray, deadline_s: float) -> tuple[np.ndarray, str]:
    from controller.matching.dcp_scs import match_dcp_scs

    return match_dcp_scs(snr, deadline_s)


solve_dcp = _method(match_dcp, SdrBeamformer)
solve_dcp_scs = _method(_match_dcp_scs, scs_beamformer, 128)
solve_dcp_fast = _method(match_dcp, fast_beamformer)
solve_dcp_printed = _method(partial(match_dcp, printed=True), SdrBeamformer, 16)
solve_bnb = _method(match_bnb, SdrBeamformer, 16)
solve_bnb_scs = _method(match_bnb, scs_beamformer, 16)
solve_bnb_fast = _method(match_bnb, fast_beamformer, 16)
solve_exact_sdr = _method(lambda snr, deadline_s: (match_exact(snr), "done"), SdrBeamformer)
