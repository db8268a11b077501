"""The benchmark's two tables, as rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from controller import InputError
from controller.arguments import check_size
from controller.rate import db_per_subcarrier
from controller.solver import check_method
from testbed.benchmark.trial import CLOCK, Trial, Workload, run_trial

PEERS = {"manifold": "testbed.benchmark.manifold:manifold", "sdr": "testbed.benchmark.relaxation:sdr"}
MAX_SDR_SIZE = 128  # beyond this SCS takes many minutes a draw
GROWTH_SIZES = ((48, 64), (48, 640), (48, 6400), (480, 64), (4800, 64), (512, 4096))
"""Subcarriers and elements: the default bench, each times 10 and 100, and a very large one."""


def check(methods: Sequence[str], peers: Sequence[str], workloads: Sequence[Workload]) -> None:
    """Refuses at once what would fail later."""
    for method in methods:
        check_method(method)
    for peer in peers:
        if peer not in PEERS:
            raise InputError(f"unknown peer {peer!r}; choose from {', '.join(PEERS)}, or none")
    if "manifold" in peers and not find_spec("pymanopt"):
        raise InputError("the peer manifold needs pymanopt: pip install 'ris-testbed[benchmark]', or give --peers sdr")
    for work in workloads:
        check_size(work.subcarriers, work.elements, work.case)
        if "sdr" in peers and max(work.subcarriers, work.elements) > MAX_SDR_SIZE:
            raise InputError(f"the peer sdr takes up to {MAX_SDR_SIZE} elements and subcarriers; give --peers manifold")


def compare(methods: Sequence[str], peers: Sequence[str], workload: Workload) -> list[dict[str, Any]]:
    """A row for each solver. Times are relative to the first; losses to the best that any found for each draw."""
    trials = {name: run_trial(name, workload) for name in methods}
    trials |= {name: run_trial(PEERS[name], workload) for name in peers}
    best = np.max([trial.values for trial in trials.values()], axis=0)
    return [
        row_of("compare", name, workload, trial, trials[methods[0]])
        | {
            "loss_db": db_per_subcarrier(float((best - trial.values).mean()), workload.subcarriers),
            "worst_loss_db": db_per_subcarrier(float((best - trial.values).max()), workload.subcarriers),
        }
        for name, trial in trials.items()
    ]


def growth(workload: Workload, sizes: Sequence[tuple[int, int]] = GROWTH_SIZES) -> Iterator[dict[str, Any]]:
    """A row for `fast` in case 1 at each size. Times are relative to the first."""
    first = None
    for subcarriers, elements in sizes:
        work = replace(workload, subcarriers=subcarriers, elements=elements, case=1, draws=min(workload.draws, 5))
        trial = run_trial("fast", work)
        first = first or trial
        yield row_of("growth", "fast", work, trial, first)


def row_of(table: str, solver: str, work: Workload, trial: Trial, reference: Trial) -> dict[str, Any]:
    return {
        "table": table,
        "solver": solver,
        **{name: getattr(work, name) for name in ("subcarriers", "elements", "case", "bits", "draws")},
        "time_s": trial.time_s,
        "clock": CLOCK,
        "time_ratio": trial.time_s / reference.time_s,
        "memory_mb": trial.memory_mb,
    }
