"""One call for every topology and objective, for the loop and for those who judge it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from controller.arguments import check_receivers, check_start, check_table
from controller.broadcast import find_beam
from controller.channels import Channels
from controller.objective import Objective, RelayRate, sum_rate
from controller.own_solver import OwnSolver, round_own_answer
from controller.plugins import load_function, name_of
from controller.problem import Solution
from controller.solver import check_method, solve


def optimise(
    links: np.ndarray,
    objective: Objective,
    method: str | OwnSolver = "fast",
    *,
    state_table: np.ndarray | None = None,
    start: np.ndarray | None = None,
    time_limit_s: float | None = None,
    seed: int = 0,
    model: str | Path | None = None,
) -> Solution:
    """As `solve`, for (links, N, M + 1) gains over the noise. The objective's value is the answer's `value`.

    On a broadcast, the user's solver is given `beamform`'s `direct` and `cascaded`, and returns an (M,) reflection.
    """
    if objective.topology != "broadcast" and objective.worth is sum_rate:
        relay = objective if isinstance(objective, RelayRate) else RelayRate("", "", sum_rate)
        return solve(
            Channels.from_links(links),
            method,
            relay.case,
            state_table=state_table,
            start=start,
            time_limit_s=time_limit_s,
            seed=seed,
            model=model,
            relay=relay.relay,
            power=objective.power,
            matching=relay.matching,
        )
    check_method(method, objective)
    direct, cascaded = check_receivers(links[..., -1], links[..., :-1])
    table = check_table(None, state_table)
    status = "done"
    if method == "fast":
        beam = find_beam(direct, cascaded, objective, table, start, time_limit_s, seed)
        reflection, states, status = beam.reflection, beam.states, beam.status
    else:
        reflection, states = _unimproved(method, links, objective, table, seed)
    snr = objective.snrs(links, reflection[None])
    return Solution(
        reflection[None],
        None if states is None else states[None],
        objective.match(snr),
        float(sum_rate(snr)),
        status,
        worth=objective.value(snr),
    )


def _unimproved(
    method: str | OwnSolver, links: np.ndarray, objective: Objective, table: np.ndarray | None, seed: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The (M,) reflection and states of a baseline, or of the user's solver."""
    elements = links.shape[2] - 1
    rng = np.random.default_rng(seed)
    if method == "relay-only":
        return np.zeros(elements, complex), None
    if method == "random" and table is None:
        return np.exp(2j * np.pi * rng.random(elements)), None
    if method == "random" and table is not None:
        states = rng.integers(len(table), size=elements)
        return table[states], states
    function: Callable[..., np.ndarray] = load_function(method, "solver") if isinstance(method, str) else method
    if objective.topology == "broadcast":
        answer = function(links[..., -1].copy(), links[..., :-1].copy())
    else:
        answer = function(Channels.from_links(links), 1)
    name = f"the answer of {name_of(function)}"
    return round_own_answer(name, check_start(answer, elements, name), table)
