"""The method `fast` beyond the paper: an amplifying relay, shared-out power, or a matching that is not the best."""

from dataclasses import replace
from importlib import import_module

import numpy as np

from controller.beamforming import fast
from controller.beamforming.effort import Effort, run_search
from controller.objective import Objective, RelayRate
from controller.power import settle
from controller.problem import Problem, Solution
from controller.single_link import solve_single_link
from controller.states import nearest_feasible

# For continuous phases, and for states. The matching and the powers follow the phases from one stage to the next.
EQUAL_EFFORTS = Effort(6, 4, 12, 5e-4, 2), Effort(6, 2, 6, 2e-3, 2, state_steps=4)
POWER_EFFORTS = Effort(6, 8, 8, 5e-4, 2), Effort(6, 4, 5, 2e-3, 2, state_steps=4)
MOVES, FEWEST_SWEEPS, MOST_SWEEPS = 100_000, 12, 300  # moves of one element on one subcarrier, in all the annealing
FINALISTS = 4  # of the kernel's starts, whose rates are then worked out exactly
OWN_MATCHING_ROUNDS = 3
_BEST_MATCHING = np.empty(0, np.int64)


def load_kernels(objective: Objective, searches: bool) -> None:
    """Compiles or loads what this objective needs, so that no time limit pays for it."""
    amplifies = isinstance(objective, RelayRate) and objective.relay == "amplify"
    if isinstance(objective, RelayRate) and objective.case == 2:
        import_module("scipy.optimize" if amplifies else "controller.kernels.assignment")
    if objective.power == "optimal":
        import_module("controller.kernels.power.allocate")
    if searches and not amplifies:
        fast.load_kernels(objective.case if isinstance(objective, RelayRate) else 1)
    if searches and (amplifies or objective.power == "optimal"):
        import_module("controller.kernels.objectives.relay")


def rescored(problem: Problem, objective: Objective, solution: Solution) -> Solution:
    """The same patterns, with the matching and the powers that the objective asks for, and the rate that all give."""
    snr = objective.snrs(problem.links, solution.reflection)
    matching, power = settle(objective, snr)
    bits = objective.value(snr, matching, power)
    allocation = None if objective.power == "equal" else power
    return replace(solution, matching=matching, allocation=allocation, sum_bits=bits, history=(bits,))


def solve_jointly(problem: Problem, objective: Objective) -> Solution:
    """Never worse than `problem.start`, and with shared-out power never worse than the answer for equal powers."""
    rule = objective.matching if isinstance(objective, RelayRate) else "none"
    fixed = np.arange(problem.links.shape[1]) if rule == "none" else None
    answers = [] if problem.start is None else [_as_solution(problem.start, problem.table, True)]
    answers += _search_at_equal_powers(problem, objective, fixed)
    best = _best(problem, replace(objective, power="equal"), answers)
    for _ in range(0 if rule in ("best", "none") else OWN_MATCHING_ROUNDS):
        if fixed is not None and np.array_equal(fixed, best.matching):
            break
        fixed = best.matching
        more = _search_at_equal_powers(replace(problem, start=best.reflection), objective, fixed)
        best = _best(problem, replace(objective, power="equal"), [best, *more])
    if objective.power == "equal":
        return best
    more = _search(replace(problem, start=best.reflection), objective, fixed, True)
    return _best(problem, objective, [*answers[: problem.start is not None], best, *more])


def _best(problem: Problem, objective: Objective, answers: list[Solution]) -> Solution:
    distinct = {answer.reflection.tobytes(): answer for answer in answers}.values()
    best = max((rescored(problem, objective, answer) for answer in distinct), key=lambda answer: answer.sum_bits)
    return replace(best, status="done" if all(answer.status == "done" for answer in answers) else "time-limit")


def _search_at_equal_powers(problem: Problem, objective: Objective, fixed: np.ndarray | None) -> list[Solution]:
    if not isinstance(objective, RelayRate):
        return [solve_single_link(fast.solve_fast, problem)]
    if objective.relay == "decode":
        return [fast.solve_fast(problem, fixed)]
    return _search(problem, objective, fixed, False)


def _search(problem: Problem, objective: Objective, fixed: np.ndarray | None, allocates: bool) -> list[Solution]:
    from controller.kernels.objectives.relay import search_relay

    start = problem.start
    if isinstance(objective, RelayRate):
        links, amplifies = problem.links[: objective.case + 1], objective.relay == "amplify"
    else:  # a plain link is what the destination overhears beside an amplifying relay that hears nothing
        links, amplifies = problem.links * np.array([0, 0, 1])[:, None, None], True
        start = None if start is None else np.repeat(start, 2, axis=0)
    _, subcarriers, size = links.shape
    effort = (POWER_EFFORTS if allocates else EQUAL_EFFORTS)[problem.table is not None]
    effort = effort._replace(sweeps=min(max(MOVES // (subcarriers * size), FEWEST_SWEEPS), MOST_SWEEPS))
    direct, cascaded = np.ascontiguousarray(links[..., -1]), np.ascontiguousarray(links[..., :-1])
    found, worths, done = run_search(
        search_relay,
        (direct, cascaded, amplifies, allocates, _BEST_MATCHING if fixed is None else fixed),
        2 * (size - 1),
        problem.table,
        None if start is None else nearest_feasible(start, problem.table)[0],
        effort,
        problem.seed,
        problem.deadline_s,
    )
    finalists = found[np.argsort(-worths)[: FINALISTS if done else 1]].reshape(-1, 2, size - 1)
    return [_as_solution(reflection[: objective.slots], problem.table, done) for reflection in finalists]


def _as_solution(reflection: np.ndarray, table: np.ndarray | None, done: bool) -> Solution:
    """Patterns that are yet to be `rescored`."""
    return Solution(*nearest_feasible(reflection, table), _BEST_MATCHING, 0.0, "done" if done else "time-limit")
