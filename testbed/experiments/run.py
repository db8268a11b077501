"""The loop on an open bench, with the scorer beside it when the bench is simulated."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, cast

from threadpoolctl import threadpool_limits

from controller import InputError
from controller.ofdm.qam import BITS
from controller.solver import RELAXED
from sim.clock import SimClock
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.shortfall import EXPLANATIONS
from testbed.experiments.loop.solving import Solver
from testbed.experiments.scorer import Scorer
from testbed.lab.lab import Lab
from testbed.lab.opening import open_lab_and_rig
from testbed.lab.settings import Settings, settings_of
from testbed.records.cycle import Cycle

TOO_FAST_CYCLES = 5  # the first few measure the coherence time roughly
Notify = Callable[[str], None]


def run_cycles(bench: Bench, cycles: int, seed: int = 0, *, charge_host: bool = True) -> list[dict[str, Any]]:
    """Runs the loop and returns the lines that `ris-testbed run --json` prints.

    bench: from `load_bench`. With no addresses in it, it is simulated.
    cycles: how many to run. Each gives one line, also if it fails.
    seed: draws the training patterns, and a simulated bench's room.
    charge_host: with False, a simulated bench charges no time for computing, so that a seed repeats exactly.

    Raises InputError for a setting that cannot be used, and OSError naming each device that cannot be opened.
    """
    with open_loop(bench, seed, cycles=cycles, charge_host=charge_host) as loop:
        return [cycle.line for cycle in loop]


@contextmanager
def open_loop(
    bench: Bench,
    seed: int = 0,
    *,
    cycles: int | None = None,
    charge_host: bool = True,
    payload: str | None = None,
    notify: Notify = lambda message: None,
) -> Iterator[Iterator[Cycle]]:
    """So many cycles, or endless ones. Leaving the block, in any way, mutes the transmitters."""
    if payload not in (None, *BITS):
        raise InputError(f"unknown modulation {payload!r}; choose from {', '.join(BITS)}")
    settings = settings_of(bench, load_surface(bench.surface, bench.waveform.carrier_hz))
    with ExitStack() as stack:
        solver = stack.enter_context(closing(Solver(settings, seed, charge_host or not bench.simulated)))
        _announce_compiling(bench.solver.method, notify)
        stack.enter_context(threadpool_limits(1))  # on matrices this small, threads add only jitter
        lab, rig = stack.enter_context(open_lab_and_rig(bench, seed, charge_host))
        if payload and not lab.transceivers.receivers:
            raise InputError("a payload needs radios, since an instrument receives no data; leave out --payload")
        lab.progress.notify = notify
        solver.warm(lab.planner.plan.count)
        loop = Loop(lab, solver, seed, payload)
        notify(_describe(lab, settings))
        gc.freeze()  # a full collection of everything imported would stall a cycle
        stack.callback(gc.unfreeze)
        yield _cycles(loop, cycles, lab, Scorer(rig.world, settings) if rig.world else None, notify)


def _cycles(loop: Loop, limit: int | None, lab: Lab, scorer: Scorer | None, notify: Notify) -> Iterator[Cycle]:
    too_fast, causes = 0, set[str | None]()
    for cycle in loop.cycles(limit):
        if scorer:
            with cast(SimClock, lab.clock).paused():
                cycle = scorer.scored(cycle, loop.origin_s)
        # A channel that changes completely between two cycles measures as about the time between them.
        shortest_s = max(lab.planner.shortest_coherence_s, 1.2 * (cycle.period_s or 0))
        if cycle.coherence_s and cycle.coherence_s < shortest_s and (too_fast := too_fast + 1) == TOO_FAST_CYCLES:
            notify(
                f"This bench may not keep up: the channel's coherence time is under {_time(shortest_s)}, "
                f"and the shortest that it can follow is about {_time(lab.planner.shortest_coherence_s)}."
            )
        if cycle.shortfall and cycle.shortfall not in causes:
            causes.add(cycle.shortfall)
            notify(f"Warning: {EXPLANATIONS[cycle.shortfall]}.")
        yield cycle


def _announce_compiling(method: str, notify: Notify) -> None:
    from controller.beamforming import fast, sdr
    from controller.ofdm import pilots

    if not (fast.is_compiled() and pilots.is_compiled()) or (method in RELAXED and not sdr.is_compiled()):
        notify("Compiling the solver and the receiver. This happens once, and takes up to about a minute.")


def _describe(lab: Lab, settings: Settings) -> str:
    planner, reading = lab.planner, lab.costs.reading
    plan, cycle, shortest = planner.plan, _time(planner.cycle_s), _time(planner.shortest_coherence_s)
    how = "in one capture" if plan.dwell_s else f"one {'capture' if reading == 'pilots' else 'reading'} each"
    text = f"Sounding {plan.count} groups with {plan.patterns} patterns, {how}: about {cycle} a cycle. "
    text += f"The shortest coherence time that this can follow is about {shortest}."
    if plan.sequential:
        text = f"Sounding with {plan.patterns} patterns a slot, each chosen from the readings so far: "
        text += f"about {cycle} a cycle, plus the fitting."
    elif settings.loop.readings:
        text += ' This board has a timer, so loop.readings is not used unless loop.sounding is "stepped".'
    text += " One power stands for every subcarrier." * (reading == "power")
    if planner.cycle_s > settings.deadline_s:
        text += (
            f"\nThis bench cannot keep up with a deadline of {_time(settings.deadline_s)}, so its cycles will be late. "
            f"Raise loop.deadline_ms, or lower loop.{'readings' if plan.sequential else 'groups'}."
        )
        text += " With loop.readings, it needs fewer patterns." * (plan.sounding == "stepped")
    return text


def _time(seconds: float) -> str:
    return f"{seconds * 1e3:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
