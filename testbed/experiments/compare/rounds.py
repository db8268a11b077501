"""Running the variants in rounds. In each, every variant has one block of cycles, in a new random order.

A block is a short run of its own. It gets a new `Sounder` and a new `Loop`, so no plan, channel estimate or warm start
passes to the next, and an unlucky plan costs a variant one block and not all of them.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count, islice
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.bench.file import Bench
from testbed.devices.rig import Rig, open_rig
from testbed.devices.surface import load_surface
from testbed.experiments.compare.variants import Variant
from testbed.experiments.greedy import blocks_a_pass, greedy_search
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import stages_of
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.parts import Parts, start_parts
from testbed.lab.settings import Settings, settings_of
from testbed.records.cycle import Cycle

ROUNDS = 40  # by default, if there are cycles enough: many short blocks give a narrower interval than few long ones
MOST_BLOCK = 10  # cycles, by default: a longer block would save little, and let the channel drift further
WARM_UP = 1  # cycle: it gives the solver its warm start, and shows the AGC how loud this variant is
ATTEMPTS, RETRY_S = 3, 0.5  # the drivers reconnect by themselves, so a device is given a moment to come back
_UNTRUSTED = ("the measurement clipped", "interference destroyed the measurement")  # as the loop's notes say it


@dataclass(frozen=True)
class Sample:
    """One cycle of one variant."""

    variant: int
    round: int
    time_s: float
    outcome: str
    """`counted`, or why not: `warm-up`, `failed`, `held`, `stand-in` or `untrusted`."""
    sum_bits: float | None
    """Measured by pilots, under whatever was on the board."""
    cycle_s: float
    late: bool
    groups: int
    note: str


def default_block(cycles: int) -> int:
    return min(max(cycles // ROUNDS, 1), MOST_BLOCK)


def run_rounds(
    variants: Sequence[Variant],
    cycles: int,
    seed: int = 0,
    *,
    block: int | None = None,
    warm_up: int = WARM_UP,
    charge_host: bool = True,
    notify: Callable[[str], None] = lambda message: None,
) -> Generator[Sample, None, None]:
    """`cycles` cycles of each variant, in blocks of `block` that each follow `warm_up` more. Close it to end early."""
    block, rng = block or default_block(cycles), np.random.default_rng([seed, 7])
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        entrants = [stack.enter_context(closing(_Entrant(each, seed, charge_host))) for each in variants]
        station = stack.enter_context(closing(_Station(seed, charge_host, rng)))
        for entrant in entrants:  # one that cannot run is refused before anything is measured
            entrant.warm(station.start(entrant.variant.opening, entrant.settings))
        origin_s = station.now_s
        for number, first in enumerate(range(0, cycles, block)):
            for index in rng.permutation(len(variants)).tolist():
                for outcome, cycle in _block(station, entrants[index], warm_up, min(block, cycles - first), notify):
                    measured = cycle.sum_bits_measured, cycle.cycle_s, cycle.late, cycle.groups, cycle.note
                    yield Sample(index, number, station.now_s - origin_s, outcome, *measured)


def _block(
    station: "_Station", entrant: "_Entrant", warm_up: int, wanted: int, notify: Callable[[str], None]
) -> Iterator[tuple[str, Cycle]]:
    """Each cycle with its outcome. If a device fails outside the loop, the rest of the block starts afresh."""
    warm_up = min(warm_up, 1) if entrant.variant.greedy else warm_up  # one pass takes it away from its random start
    for attempt in range(1, ATTEMPTS + 1):
        try:
            parts = station.start(entrant.variant.opening, entrant.settings)
            for cycle in entrant.cycles(parts, warm_up + wanted, station.rng):
                wanted -= cycle.number >= warm_up
                yield _outcome(cycle) if cycle.number >= warm_up else "warm-up", cycle
            return
        except OSError as error:
            station.recover()
            if attempt == ATTEMPTS:
                raise
            notify(f"Warning: {error}. Trying again.")


def _outcome(cycle: Cycle) -> str:
    if cycle.sum_bits_measured is None:
        return "failed"
    if cycle.held:
        return "held"
    if cycle.stand_in:
        return "stand-in"
    return "untrusted" if any(note.startswith(_UNTRUSTED) for note in cycle.notes) else "counted"


class _Entrant:
    """A variant with its solver, which lasts, because a slow method's process takes seconds to start."""

    def __init__(self, variant: Variant, seed: int, charge_host: bool) -> None:
        bench, self.variant = variant.bench, variant
        self.settings = settings_of(bench, load_surface(bench.surface, bench.waveform.carrier_hz))
        self._solver = Solver(self.settings, seed, charge_host or not bench.simulated)

    def warm(self, parts: Parts) -> None:
        self._solver.warm(parts.sounder.forecast.plan.count)

    def cycles(self, parts: Parts, limit: int, rng: np.random.Generator) -> Iterator[Cycle]:
        if self.variant.greedy:
            return islice(_greedy_cycles(parts, rng), limit)
        seed = int(rng.integers(2**31))
        self._solver.restart(seed)
        return Loop(stages_of(parts), self._solver).cycles(limit)

    def close(self) -> None:
        self._solver.close()


class _Station:
    """The open devices. They are opened again when a variant needs them set otherwise."""

    def __init__(self, seed: int, charge_host: bool, rng: np.random.Generator) -> None:
        self._seed, self._charge_host, self.rng = seed, charge_host, rng
        self._stack = ExitStack()
        self._opening: Bench | None = None
        self._rig: Rig | None = None
        self._parts: Parts | None = None

    @property
    def now_s(self) -> float:
        return self._rig.devices.clock.now_s() if self._rig else 0.0

    def start(self, opening: Bench, settings: Settings) -> Parts:
        if self._parts is None or not self._adapt(opening):
            closed_s = self.now_s
            self.close()
            self._rig = self._stack.enter_context(open_rig(opening, self._seed, self._charge_host))
            if self._rig.world:  # the same room, from where it was, with other noise
                self._rig.devices.clock.sleep(closed_s)
                self._rig.world.redraw_noise(self.rng.spawn(1)[0])
            acquirer = Acquirer(self._rig.devices, settings_of(opening, self._rig.surface))
            self._parts = start_parts(acquirer, int(self.rng.integers(2**31)))
            self._opening = opening
        return self._parts.renewed(settings, int(self.rng.integers(2**31)))

    def _adapt(self, opening: Bench) -> bool:
        """Whether the open devices serve, once those that can have taken a new transmit gain."""
        rig, opened = cast(Rig, self._rig), cast(Bench, self._opening)
        for role in {link.sender for link in opening.links}:
            radio, gain_db = rig.devices.radios.get(role), getattr(opening.radios, role).tx_gain_db
            if hasattr(radio, "set_tx_gain") and gain_db != getattr(opened.radios, role).tx_gain_db:
                cast(Any, radio).set_tx_gain(gain_db)
                self._opening = opened = opened.changed({f"radios.{role}.tx_gain_db": gain_db})
        return opened.model_dump() == opening.model_dump()

    def recover(self) -> None:
        if self._parts:
            self._parts.acquirer.silence()
            self._parts.clock.sleep(RETRY_S)

    def close(self) -> None:
        self._opening = self._parts = None
        self._stack.close()


def _greedy_cycles(parts: Parts, rng: np.random.Generator) -> Iterator[Cycle]:
    """A cycle is one pass over all the elements."""
    search, settings = greedy_search(parts, rng), parts.settings
    for number in count():
        start_s = parts.clock.now_s()
        *_, (states, matching) = islice(search, blocks_a_pass(parts))
        parts.acquirer.push(states, matching)
        stage_s = {"sound": parts.clock.now_s() - start_s, "estimate": 0.0, "solve": 0.0, "push": 0.0}
        reading = parts.acquirer.measure(settings.links)
        notes = tuple(note for note, is_so in zip(_UNTRUSTED, (reading.clipped, reading.jammed), strict=True) if is_so)
        elements = int(np.count_nonzero(~settings.surface.dead))
        yield Cycle(
            *(number, start_s, stage_s, settings.deadline_s, "greedy", elements, "stepped"),
            states=states,
            sum_bits_measured=reading.sum_bits,
            notes=notes,
        )
