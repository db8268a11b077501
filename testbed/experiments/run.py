"""The loop on an open bench, with the scorer beside it when the bench is simulated."""

import gc
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from controller import InputError
from controller.kernels.cache import on_compiling
from controller.ofdm.qam import BITS
from sim.clock import SimClock
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.experiments.link.traffic import Traffic
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.notices import Notices, describe_plan
from testbed.experiments.loop.payload import send_payload
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import Stages, stages_of
from testbed.experiments.scorer import Scorer
from testbed.lab.opening import open_parts
from testbed.lab.parts import Parts
from testbed.lab.settings import settings_of
from testbed.records.cycle import Cycle
from testbed.support.progress import Notify

PROGRESS_S = 3.0  # between lines, while compiling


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


class Running(Iterator[Cycle]):
    """A run's cycles, in order."""

    def __init__(self, loop: Loop, limit: int | None, notices: Notices) -> None:
        self._loop = loop
        self._cycles = loop.cycles(limit)
        self._notices = notices

    def __next__(self) -> Cycle:
        return self._notices.watched(next(self._cycles))

    def feed(self, deliver: Callable[[Cycle], object]) -> None:
        """Delivers every cycle. After Ctrl-C, or an error in the user's code, that includes those still unfinished."""
        try:
            for cycle in self:
                deliver(cycle)
        except (KeyboardInterrupt, SystemExit, InputError):
            for cycle in self._loop.cut_short("the run was stopped"):
                deliver(self._notices.watched(cycle))
            raise


@contextmanager
def open_loop(
    bench: Bench,
    seed: int = 0,
    *,
    cycles: int | None = None,
    charge_host: bool = True,
    seconds: float = math.inf,
    payload: str | None = None,
    traffic: Traffic | None = None,
    notify: Notify = lambda message: None,
) -> Iterator[Running]:
    """Cycles until so many have run, the seconds have passed on the bench's clock, or the traffic has arrived.

    Leaving the block, in any way, mutes the transmitters.
    """
    if payload not in (None, *BITS):
        raise InputError(f"unknown modulation {payload!r}; choose from {', '.join(BITS)}")
    if payload and bench.topology == "broadcast":
        raise InputError("a payload goes to one destination, and a broadcast has none; leave out --payload")
    if payload and (bench.solver.relay, bench.solver.power) != ("decode", "equal"):
        raise InputError(
            "--payload's packet is decoded at the relay and sent at equal powers, so it would not test this bench's "
            "solver.relay or solver.power; use --traffic"
        )
    if payload and traffic:
        raise InputError("--payload sends one test packet a cycle, which data makes needless; leave it out")
    settings = settings_of(bench, load_surface(bench.surface, bench.waveform.carrier_hz))
    with ExitStack() as stack:
        stack.enter_context(on_compiling(_compiling_progress(notify)))
        solver = stack.enter_context(closing(Solver(settings, seed, charge_host or not bench.simulated)))
        stack.enter_context(threadpool_limits(1))  # on matrices this small, threads add only jitter
        parts, rig = stack.enter_context(open_parts(bench, seed, charge_host, notify))
        solver.warm(parts.sounder.forecast.plan.count)
        stages = (
            stack.enter_context(_carrying(parts, traffic, seconds, notify)) if traffic else stages_of(parts, seconds)
        )
        if payload:
            if not parts.acquirer.radios.receivers:
                raise InputError("a payload needs radios, since an instrument receives no data; leave out --payload")
            rng = np.random.default_rng([seed, 3])
            stages = replace(
                stages, may_infer=False, payload=lambda answer: send_payload(parts, answer.matching, payload, rng)
            )
        loop = Loop(stages, solver, Scorer(rig.world, settings).scored) if rig.world else Loop(stages, solver)
        if not traffic:
            notify(describe_plan(parts))
        gc.freeze()  # a full collection of everything imported would stall a cycle
        stack.callback(gc.unfreeze)
        yield Running(loop, cycles, Notices(parts))


@contextmanager
def _carrying(parts: Parts, traffic: Traffic, seconds: float, notify: Notify) -> Iterator[Stages]:
    from testbed.experiments.link.link import DataLink  # a run with no data needs no modem

    with closing(DataLink(parts, traffic, seconds)) as link:
        notify(link.describe())
        if traffic.is_live and isinstance(parts.clock, SimClock):
            parts.clock.wait_for_the_wall()
        yield link.stages()
    if link.ends.failure:
        raise OSError(link.ends.failure)


def _compiling_progress(notify: Notify) -> Callable[[str], None]:
    """Says that compiling has begun, and then every few seconds how far it has come."""
    starts_s: list[float] = []
    said_s = 0.0

    def starting(kernel: str) -> None:
        nonlocal said_s
        now_s = time.monotonic()
        if not starts_s:
            notify("Compiling what this bench needs. That happens once, and takes up to about half a minute.")
            said_s = now_s
        elif now_s > said_s + PROGRESS_S:
            notify(f"Still compiling after {now_s - starts_s[0]:.0f} s: kernel {len(starts_s) + 1}, {kernel}.")
            said_s = now_s
        starts_s.append(now_s)

    return starting
