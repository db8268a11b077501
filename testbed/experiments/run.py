"""The loop on an open bench, with the scorer beside it when the bench is simulated."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from controller import InputError
from controller.ofdm.qam import BITS
from sim.clock import SimClock
from testbed.bench.file import Bench
from testbed.devices.rig import Rig, open_rig
from testbed.devices.surface import Surface, load_surface
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.solving import Solver
from testbed.experiments.scorer import Scorer
from testbed.lab.cycle import Cycle
from testbed.lab.planner import Planner
from testbed.lab.settings import Settings, solver_table, to_waveform

Notify = Callable[[str], None]


def run_cycles(bench: Bench, cycles: int, seed: int = 0, *, charge_host: bool = True) -> list[dict[str, Any]]:
    """Runs the loop and returns the lines that `ris-testbed run --json` prints.

    With `charge_host=False` a simulated bench charges no time for computing, so that a seed repeats exactly.
    """
    with open_loop(bench, seed, charge_host=charge_host) as loop:
        return [cycle.line for cycle in islice(loop, cycles)]


@contextmanager
def open_loop(
    bench: Bench,
    seed: int = 0,
    *,
    charge_host: bool = True,
    payload: str | None = None,
    notify: Notify = lambda message: None,
) -> Iterator[Iterator[Cycle]]:
    """Endless cycles. Leaving the block, in any way, mutes the transmitters."""
    if payload not in (None, *BITS):
        raise InputError(f"unknown modulation {payload!r}; choose from {', '.join(BITS)}")
    settings = loop_settings(bench, load_surface(bench.surface, bench.waveform.carrier_hz))
    table = solver_table(bench.solver, settings.surface)
    with ExitStack() as stack:
        solver = stack.enter_context(closing(Solver(bench.solver, table, charge_host or not bench.simulated)))
        _announce_compiling(notify)
        stack.enter_context(threadpool_limits(1))  # on matrices this small, threads add only jitter
        rig = stack.enter_context(open_rig(bench, seed, charge_host))
        loop = Loop(rig.devices, settings, solver, seed, payload)
        solver.warm(bench.waveform.subcarriers, loop.planner.plan.count)
        loop.rehearse()
        notify(_describe(loop.planner, settings.deadline_s))
        gc.freeze()  # a full collection of everything imported would stall a cycle
        stack.callback(gc.unfreeze)
        yield _cycles(loop, rig, settings, notify)


def loop_settings(bench: Bench, surface: Surface) -> Settings:
    return Settings(bench.radios, to_waveform(bench.waveform), surface, bench.solver, bench.loop)


def _cycles(loop: Loop, rig: Rig, settings: Settings, notify: Notify) -> Iterator[Cycle]:
    scorer = Scorer(rig.world, settings) if rig.world else None
    too_fast, last_s = 0, 0.0
    while True:
        groups = loop.planner.plan.groups
        cycle = loop.cycle()
        line = cycle.line
        line["times"] = "modelled" if scorer else "measured"
        if scorer and cycle.shown_s:
            with cast(SimClock, rig.devices.clock).paused():
                pushed_s = loop.origin_s + line["time_s"] + line["cycle_s"]
                line["truth"] = scorer.score(pushed_s, cycle.shown_s, np.array(line["matching"]), groups)
        elif scorer:
            line["truth"] = None
        # A channel that changes completely between two cycles measures as about the time between them.
        limit_s = max(loop.planner.shortest_coherence_s, 1.2 * (line["time_s"] - last_s))
        last_s = line["time_s"]
        if line["coherence_s"] and line["coherence_s"] < limit_s and (too_fast := too_fast + 1) == 5:
            notify(
                f"This bench may not keep up: the channel's coherence time is under {_time(limit_s)}, "
                f"and the shortest that it can follow is about {_time(loop.planner.shortest_coherence_s)}."
            )
        yield cycle


def _announce_compiling(notify: Notify) -> None:
    from controller.beamforming.fast import is_compiled

    if not is_compiled():
        notify("Compiling the solver. This happens once, and takes up to about 40 s.")


def _describe(planner: Planner, deadline_s: float) -> str:
    plan, cycle, shortest = planner.plan, _time(planner.cycle_s), _time(planner.shortest_coherence_s)
    how = "in one capture" if plan.dwell_s else "one capture each"
    text = f"Sounding {plan.count} groups with {plan.patterns} patterns, {how}: about {cycle} a cycle. "
    text += f"The shortest coherence time that this can follow is about {shortest}."
    if planner.cycle_s > deadline_s:
        text += (
            f"\nThis bench cannot keep up with a deadline of {_time(deadline_s)}, so its cycles will be late. "
            "Raise loop.deadline_ms, or lower loop.groups."
        )
    return text


def _time(seconds: float) -> str:
    return f"{seconds * 1e3:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
