"""Running the variants in rounds. In each, every variant has one block of cycles, in a new random order.

A block is a short run of its own. It gets a new `Sounder` and a new `Loop`, so no plan, channel estimate or warm start
passes to the next, and an unlucky plan costs a variant one block and not all of them.
"""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from controller import InputError
from testbed.bench.file import Bench
from testbed.devices.rig import Rig, open_rig
from testbed.devices.surface import load_surface
from testbed.experiments.compare.recording import Plan, Sample
from testbed.experiments.compare.variants import Variant
from testbed.experiments.greedy import greedy_cycles
from testbed.experiments.link.traffic import RandomTraffic
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import stages_of
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.parts import Parts, start_parts
from testbed.lab.settings import Settings, settings_of
from testbed.records.cycle import Cause, Cycle
from testbed.support.progress import Notify

PATIENCE_S, RETRY_S = 30.0, 0.5  # for a device that is away: a Pluto takes about 20 s to boot
CYCLES_AN_OPENING = 100  # of a repeatable bench: fewer waste time on start-ups, and more on resuming
LEAST_WORK = 1e-3  # seconds of data: what is left of a block after rounding
_ARRAYS = {"states": None, "matching": None, "snr_db": None}


def run_rounds(
    variants: Sequence[Variant], plan: Plan, earlier: Iterable[Sample] = (), notify: Notify = lambda message: None
) -> Generator[Sample, None, None]:
    """The cycles of the plan that are left after the `earlier` ones. Close it to end early.

    A repeatable bench is opened afresh every few rounds, and what follows depends only on the round and the time. It
    goes on from the last such round, and so gives exactly what it would have given without the interruption.
    """
    rounds = range(len(blocks := plan.blocks))
    rounds_an_opening = 1 if plan.seconds else -(-CYCLES_AN_OPENING // (len(variants) * (plan.block + plan.warm_up)))
    left = [[work] * len(variants) for work in blocks]
    stored = Counter[int]()
    ended_s = {-1: 0.0}
    for sample in earlier:
        left[sample.round][sample.variant] -= sample.work
        stored[sample.round] += 1
        ended_s[sample.round] = sample.time_s
    if (first := next((number for number in rounds if max(left[number]) > LEAST_WORK), None)) is None:
        return
    if stored:
        notify(f"Going on from round {first + 1}.")
    repeats = 0
    if plan.is_repeatable:
        first -= first % rounds_an_opening
        left = [[work] * len(variants) for work in blocks]
        repeats = sum(stored[number] for number in rounds[first:])
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        entrants = [stack.enter_context(closing(_Entrant(each, plan))) for each in variants]
        station = stack.enter_context(closing(_Station(plan, max(ended_s.values()))))
        for entrant in entrants:  # one that cannot run is refused before anything is measured
            entrant.warm(station.start(entrant.variant.opening, entrant.settings))
        for number in rounds[first:]:
            if plan.is_repeatable and number % rounds_an_opening == 0:
                station.rewind(ended_s.get(number - 1, 0.0))
            station.rng = np.random.default_rng([plan.seed, 7, number])
            for index in station.rng.permutation(len(variants)).tolist():
                place = {"variant": index, "round": number}
                with closing(_block(station, entrants[index], left[number][index], place, notify)) as samples:
                    for sample in samples:
                        ended_s[number] = sample.time_s
                        if (repeats := repeats - 1) < 0:
                            yield sample


def _block(
    station: "_Station", entrant: "_Entrant", work: float, place: dict[str, int], notify: Notify
) -> Generator[Sample, None, None]:
    """After a device fails, the rest of the block starts afresh once it answers again."""
    while work > LEAST_WORK:
        try:
            parts = station.start(entrant.variant.opening, entrant.settings)
            with entrant.running(parts, work, station.rng) as cycles:
                for cycle in cycles:
                    when = {"warm_up": cycle.number < entrant.warm_up, "time_s": station.now_s}
                    sample = Sample.model_validate(cycle.line | _ARRAYS | place | when)
                    work -= sample.work
                    yield sample
                    if Cause.DEVICE_FAILED in cycle.causes:
                        raise OSError(cycle.note)
                    if not sample.warm_up:
                        station.away_since_s = None
        except OSError as error:
            if station.away_since_s is None:
                notify(f"Warning: {error}. Trying again for {PATIENCE_S:.0f} s.")
            station.recover(error)


class _Entrant:
    """A variant with its solver, which lasts, because a slow method's process takes seconds to start."""

    def __init__(self, variant: Variant, plan: Plan) -> None:
        if variant.greedy and plan.seconds:
            raise InputError("greedy searches with pilots alone, and carries no data; leave out it or --traffic")
        self.variant = variant
        self.settings = settings_of(
            variant.bench, load_surface(variant.bench.surface, variant.bench.waveform.carrier_hz)
        )
        self.warm_up = min(plan.warm_up, 1) if variant.greedy else plan.warm_up  # one pass leaves its random start
        self._has_traffic = bool(plan.seconds)
        self._solver = Solver(self.settings, plan.seed, not plan.is_repeatable)

    def warm(self, parts: Parts) -> None:
        self._solver.warm(parts.sounder.forecast.plan.count)

    @contextmanager
    def running(self, parts: Parts, work: float, rng: np.random.Generator) -> Iterator[Iterator[Cycle]]:
        seed = int(rng.integers(2**31))
        self._solver.restart(seed)
        if self.variant.greedy:
            yield islice(greedy_cycles(parts, rng), self.warm_up + int(work))
        elif not self._has_traffic:
            yield Loop(stages_of(parts), self._solver).cycles(self.warm_up + int(work))
        else:
            from testbed.experiments.link.link import DataLink  # a comparison with no data needs no modem

            with closing(DataLink(parts, RandomTraffic(seed), work)) as link:
                yield Loop(link.stages(), self._solver).cycles()
            parts.acquirer.radios.forget_floors()  # which also gives the radios' buffers the sounding's length again

    def close(self) -> None:
        self._solver.close()


class _Station:
    """The open devices. They are opened again when a variant needs them set otherwise."""

    def __init__(self, plan: Plan, now_s: float) -> None:
        self._plan = plan
        self.rng = np.random.default_rng([plan.seed, 7])
        self._stack = ExitStack()
        self._opening: Bench | None = None
        self._rig: Rig | None = None
        self._parts: Parts | None = None
        self.rewind(now_s)

    @property
    def now_s(self) -> float:
        """Since the comparison began, but for the time between two commands."""
        return self._origin_s + (self._rig.devices.clock.now_s() if self._rig else 0.0)

    def rewind(self, now_s: float) -> None:
        """Closes the devices. They will be opened as at this time."""
        self.close()
        self._rig = None
        self._origin_s = now_s
        self.away_since_s: float | None = None

    def start(self, opening: Bench, settings: Settings) -> Parts:
        if self._parts is None or not self._adapt(opening):
            closed_s = self.now_s
            self.close()
            self._rig = self._stack.enter_context(open_rig(opening, self._plan.seed, not self._plan.is_repeatable))
            if self._rig.world:  # the same room, from where it was, with other noise
                self._rig.devices.clock.sleep(closed_s)
                self._rig.world.redraw_noise(self.rng.spawn(1)[0])
            self._origin_s = 0.0 if self._rig.world else closed_s - self._rig.devices.clock.now_s()
            acquirer = Acquirer(self._rig.devices, settings_of(opening, self._rig.surface))
            self._parts = start_parts(acquirer, int(self.rng.integers(2**31)))
            self._opening = opening
        if self.away_since_s is not None:  # no cycle is spent on a device that is still away
            self._parts.acquirer.show(np.zeros(len(settings.surface.dead), int))
            self._parts.acquirer.measure(self._parts.settings.links)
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

    def recover(self, error: OSError) -> None:
        """Mutes and waits. Raises the error if the device has been away for too long."""
        if self._parts:
            self._parts.acquirer.silence()
        if self.away_since_s is None:
            self.away_since_s = self.now_s
        if self.now_s > self.away_since_s + PATIENCE_S:
            raise error
        cast(Rig, self._rig).devices.clock.sleep(RETRY_S)

    def close(self) -> None:
        self._opening = self._parts = None
        self._stack.close()
