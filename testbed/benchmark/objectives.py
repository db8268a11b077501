"""`beamform` beside pymanopt, for each named objective."""

import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from controller import InputError, beamform
from controller.arguments import check_size
from controller.objective import NAMED, objective_for
from controller.states import ideal_table, nearest_feasible
from sim.layout import lay_out
from sim.legs import response
from sim.propagation import draw_room
from testbed.benchmark.tables import row_of
from testbed.benchmark.trial import CLOCK, WARM_CALLS, Trial, Workload

CARRIER_HZ, SAMPLE_RATE_HZ = 2.4e9, 4e6
DEEPEST_DB = 100.0  # under the noise. Deeper nulls differ only in how long rounding errors were chased


def check(names: Sequence[str], workloads: Sequence[Workload]) -> Sequence[str]:
    """The objectives that are meant. Refuses at once what would fail later."""
    if unknown := [name for name in names if name not in (*NAMED, "all")]:
        raise InputError(f"--objectives {unknown[0]}: choose from {', '.join(NAMED)}, or all")
    if not find_spec("pymanopt"):
        raise InputError("--objectives needs pymanopt as its peer: pip install 'ris-testbed[benchmark]'")
    for work in workloads:
        check_size(work.subcarriers, work.elements, 1)
    return list(NAMED) if "all" in names else names


def compare_objective(name: str, receivers: int, work: Workload) -> list[dict[str, Any]]:
    """A row for `beamform` and one for the peer, whose phases are rounded if there are states."""
    from testbed.benchmark.manifold_receivers import manifold

    table = ideal_table(work.bits) if work.bits else None
    solvers: dict[str, Callable[..., np.ndarray]] = {
        "beamform": lambda *gains: beamform(gains[0], gains[1], name, work.bits).reflection,
        "manifold": lambda *gains: nearest_feasible(manifold(gains[0], gains[1], name), table)[0],
    }
    objective = objective_for("broadcast", name)
    spare, *draws = (draw_receivers(work, receivers, index) for index in range(work.draws + 1))
    now = time.process_time if CLOCK == "cpu" else time.perf_counter
    trials = {}
    for solver, run in solvers.items():
        for _ in range(WARM_CALLS if solver == "beamform" else 1):
            run(*spare)
        values, times_s = [], []
        for direct, cascaded in draws:
            began_s = now()
            reflection = run(direct, cascaded)
            times_s.append(now() - began_s)
            values.append(objective.value(np.abs(direct + cascaded @ reflection) ** 2))
        capped = np.minimum(values, DEEPEST_DB if name == "null" else np.inf)
        trials[solver] = Trial(capped, float(np.median(times_s)), None)
    best = np.max([trial.values for trial in trials.values()], axis=0)
    rows = []
    for solver, trial in trials.items():
        losses_db = (best - trial.values) * objective.db_per_unit(work.subcarriers)
        found = {"loss_db": float(losses_db.mean()), "worst_loss_db": float(losses_db.max())}
        row = row_of("objectives", solver, work, trial, trials["beamform"])
        rows.append(row | {"objective": name, "receivers": receivers} | found)
    return rows


def draw_receivers(work: Workload, receivers: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """`beamform`'s `direct` and `cascaded`, in the workload's scene."""
    scene, count = work.scene, work.subcarriers
    paths = tuple(("source", f"receiver{number}") for number in range(receivers))
    rows = max(rows for rows in range(1, int(work.elements**0.5) + 1) if work.elements % rows == 0)
    layout = lay_out(scene, (rows, work.elements // rows), paths)
    room = draw_room(scene, layout, paths, CARRIER_HZ, SAMPLE_RATE_HZ, np.random.default_rng([work.seed, index]))
    frequencies = (np.arange(count) - count // 2) / count
    links = np.array(
        [response(room.legs(path, np.zeros(1)).columns()[0], room.delays_samples, frequencies) for path in paths]
    )
    links *= np.sqrt(scene.source_power_w / scene.noise_power_w)
    return links[..., -1].copy(), links[..., :-1].copy()
