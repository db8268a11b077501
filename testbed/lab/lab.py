"""The open bench as one instrument."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from controller import Channels, InputError, Solution
from controller.estimation.estimate import Interfered, NotFound
from controller.estimation.settling import Settling
from controller.groups import share
from controller.matching.exact import match_exact
from controller.rate import sum_bits
from firmware_iface.board import SweepingBoard
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.lab.estimators import Clipped, load_kernels
from testbed.lab.few_readings import SequentialSounder
from testbed.lab.grouping import Grouping, survey_plan
from testbed.lab.instrument_meter import InstrumentMeter
from testbed.lab.instrument_sounding import InstrumentSounder
from testbed.lab.meter import Measurement, Meter
from testbed.lab.patterns import check_matching, check_states, states_of
from testbed.lab.planner import Plan, Planner
from testbed.lab.progress import Progress
from testbed.lab.reading import Reading, to_db
from testbed.lab.settings import Settings
from testbed.lab.settling import guard_s, measure_settling
from testbed.lab.sounding import Lap, Sounder, Sounding
from testbed.lab.start_up import measure_costs, set_levels
from testbed.lab.transceivers import GAIN_ATTEMPTS, Transceivers

SOUNDING_ATTEMPTS = 4  # each rejection makes the next sounding four times as sensitive


class Lab:
    """An open bench, real, emulated or simulated, from `open_lab`. The transmitters are muted between calls.

    A pattern is one state for each element: (rows, columns) as seen from the front, or the same flattened to (M,).
    Every method raises InputError for a bad argument or a closed lab, and OSError if a device fails.
    """

    def __init__(self, devices: Devices, settings: Settings, seed: int = 0, earlier: "Lab | None" = None) -> None:
        self.settings, self.clock, self.board = settings, devices.clock, devices.board
        self.transceivers: Transceivers = earlier.transceivers if earlier else Transceivers(devices, settings)
        meter = earlier.meter if earlier else InstrumentMeter(devices, settings) if devices.instrument else None
        self.meter: Meter = meter or self.transceivers
        """What reads a link under the pattern that is shown. With an instrument, `transceivers` has no receiver."""
        self._devices, self._rng = devices, np.random.default_rng([seed, 2])
        self._patterns = np.zeros((1, len(settings.surface.dead)), int)  # one for all slots, or one for each
        self._matching: np.ndarray | None = None
        self._latched: int | None = None  # the row of `_patterns` that the surface shows, if any
        self._closed = self._has_measured = False
        self.progress, self.grouping = Progress(), Grouping(settings, self.clock, self._survey)
        self._sequential = SequentialSounder(devices, self.meter, settings, self.progress, self._rng)
        self.settling: Settling | None = None
        """The elements' time constant. None if the board has no timer, or the surface was too faint to show it."""

    def start(self) -> None:
        """Sets the receivers' gains and times the devices and the elements, so that soundings can be planned."""
        radios, settings = self.transceivers, self.settings
        if isinstance(self.meter, InstrumentMeter):
            snr, self.costs = self.meter.start(self._rng)
            return self._plan(snr, 0.0)
        load_kernels(sweeps=isinstance(self.board, SweepingBoard))
        snr = set_levels(self._devices, radios, settings, self._rng)
        settle_s = given_s = settings.settle_s
        if isinstance(self.board, SweepingBoard):
            self.settling = measure_settling(self.board, radios, settings, self._rng)
            settle_s = max(given_s, guard_s(self.settling, self.board, settings))
        self.costs = measure_costs(self._devices, radios, settings, self._rng)
        radios.settling_wait_s = max(settle_s - given_s - self.costs.capture_s / 2, 0)
        return self._plan(snr, settle_s)

    def renewed(self, settings: Settings, seed: int) -> "Lab":
        """A lab on the same devices that keeps their gains and costs, but knows nothing of the channel.

        The settings may differ in the solver, the loop, and the surface's table and dead elements.
        """
        lab = Lab(self._devices, settings, seed, self)
        lab.costs, lab.settling, lab._has_measured = self.costs, self.settling, True
        lab._plan(*self._at_start)
        return lab

    def _plan(self, snr: float, settle_s: float) -> None:
        self._at_start = snr, settle_s
        self.planner = Planner(self.settings, self.board, self.costs, snr, settle_s)
        self._sounder: Sounder | InstrumentSounder = (
            InstrumentSounder(self._devices, self.meter, self.settings, self._rng)
            if isinstance(self.meter, InstrumentMeter)
            else Sounder(self._devices, self.transceivers, self.settings, self.costs, self._rng)
        )

    def close(self) -> None:
        self._closed = True

    @property
    def state_table(self) -> np.ndarray:
        """(states,) the complex reflection coefficient of each of the board's states, for `solve`."""
        return self.settings.surface.table.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """The surface's rows and columns."""
        return self.settings.surface.shape

    @property
    def links(self) -> tuple[str, ...]:
        """The names of the links that `measure` can read."""
        return tuple(link.name for link in self.settings.all_links)

    def show(self, states: np.ndarray) -> None:
        """Shows one pattern, in every slot. Returns once the board has confirmed it and the elements have settled."""
        with self._in_use():
            self._patterns, self._matching = check_states(states, self.settings.surface)[None], None
            self._latched = None
            self.select(0)

    def apply(self, answer: Solution | np.ndarray, matching: np.ndarray | None = None) -> None:
        """Loads a pattern for each slot, so that `measure` hears each link under its own.

        `answer` is what `solve` returned for `state_table`, or the slots' patterns as one array of states.
        `matching` is the subcarrier matching for `Reading.sum_bits`: by default the solution's, or else the best.
        """
        with self._in_use():
            surface, slots = self.settings.surface, len(self.settings.slots)
            if isinstance(answer, Solution):
                matching = answer.matching if matching is None else matching
                answer = states_of(answer, surface)
            patterns = check_states(answer, surface, slots)
            self._matching = check_matching(matching, self.settings.waveform.subcarriers)
            self._patterns, self._latched = patterns, None
            self.board.load(patterns[[0, -1]])
            self._latched = 0

    def select(self, slot: int) -> None:
        """Makes the surface show this slot's pattern, unless it does already."""
        row = min(slot, len(self._patterns) - 1)
        if row != self._latched:
            self._latched = None
            if len(self._patterns) > 1:
                self.board.select(row)
            else:
                self.board.show(self._patterns[row])
            self._latched = row

    def measure(self, *links: str) -> Reading:
        """Sends pilots over the named links, or over all of them, under what `show` or `apply` set."""
        with self._in_use():
            wanted = self._named(links or self.links)
            heard: list[Measurement] = []
            times_s, self._has_measured = [], True
            self.meter.adjust()
            for slot in sorted({link.slot for link in wanted}):
                self.select(slot)
                heard += self.meter.measure([link for link in wanted if link.slot == slot])
                times_s.append(self.clock.now_s())
            snrs = {one.link: one.sinr for one in heard}
            return Reading(
                {link.name: to_db(snrs[link]) for link in wanted},
                self._sum_bits(snrs),
                any(one.clipped for one in heard),
                tuple(times_s),
                sum(one.lost for one in heard) / len(heard),
                any(one.jammed for one in heard),
            )

    def measure_each(self, patterns: Sequence[np.ndarray] | np.ndarray, link: str) -> np.ndarray:
        """Returns one link's (P, N) linear SNRs under each of P patterns, all at one gain and over one noise floor.

        The sender stays on, so this is quicker than `show` and `measure`. If a pattern clips, all are measured again at
        a lower gain. A pattern that clips even so, or that bursts kept destroying, has a row of NaN. The surface then
        goes back to what it showed.
        """
        with self._in_use():
            (own,), meter = self._named([link]), self.meter
            checked = [check_states(pattern, self.settings.surface) for pattern in patterns]
            snrs = np.full((len(checked), self.settings.waveform.subcarriers), np.nan)
            self._latched = None
            meter.adjust()
            for attempt in range(1, GAIN_ATTEMPTS + 1):
                clipped = False
                with meter.sending(own.slot):
                    for row, pattern in zip(snrs, checked, strict=True):
                        self.board.show(pattern)
                        (heard,) = meter.read([own])
                        row[:] = np.nan if heard.clipped or heard.jammed else heard.sinr
                        clipped |= heard.clipped
                if not clipped or attempt == GAIN_ATTEMPTS or not meter.adjust():
                    break
            self.select(0)
            return snrs

    def sound(self) -> Channels:
        """Estimates each element's channel, in gains over the noise. The surface then goes back to what it showed.

        It takes the time that it needs, whatever the deadline. Where elements are sounded in groups, as with
        `loop.groups`, each has an equal share of its group's gain. A dead element has none.
        With `loop.readings` it goes on from its last call, and the gains predict patterns near the best one well, and
        others only roughly. Progress then shows on standard error, if that is a terminal.
        """
        for _ in range(SOUNDING_ATTEMPTS):
            sounding = self.sound_groups(self.planner.finest())
            if not sounding.failed:
                break
        with self._in_use():
            self.select(0)
        if sounding.failed:
            raise OSError(f"no sounding succeeded ({sounding.notes[0]}); `ris-testbed doctor` looks for the cause")
        waveform, plan = self.settings.waveform, sounding.plan
        links = np.zeros((len(self.settings.links), waveform.subcarriers, plan.count + 1), complex)
        for link, estimate in sounding.estimates.items():
            links[self.settings.links.index(link)] = estimate.links
        return Channels.from_links(share(links, plan.groups), waveform.sample_rate_hz / waveform.fft_size)

    def sound_groups(self, plan: Plan, lap: Lap = lambda stage: None, limit_s: float = math.inf) -> Sounding:
        """One sounding by this plan, good or not. The surface is left on its training patterns.

        What bursts destroy is captured again while that fits within `limit_s` of the first pilot.
        """
        with self._in_use():
            if self._has_measured:  # a new floor also gives the radios' buffers the sounding's length again
                self.meter.forget_floors()
            self._has_measured = False
            self._latched = None
            plan = self.grouping.suit(plan)
            self.meter.adjust(plan.samples)
            if plan.sequential:
                sounding = self.grouping.gathered(self._sequential.sound(plan, lap))
            else:
                sounding = self._sounder.sound(plan, lap, limit_s)
                self.grouping.watch(sounding)
        errors = [sounding.rejections[link] for link in sounding.failed]
        if errors:
            self.meter.forget_floors()
        if errors and not any(isinstance(error, Clipped | Interfered) for error in errors):
            self.planner.rejected(any(isinstance(error, NotFound) for error in errors))
        return sounding

    def _survey(self) -> Sounding:
        """Of every element alone, to shape the groups by."""
        plan = survey_plan(self.settings, self.planner.under)
        self.meter.adjust(plan.samples)
        if not plan.sequential:
            return self._sounder.sound(plan, lambda stage: None)
        sounder = SequentialSounder(self._devices, self.meter, self.settings, self.progress, self._rng)
        return self.grouping.gathered(sounder.sound(plan, lambda stage: None, "Choosing groups for"))

    def _named(self, names: Sequence[str]) -> list[Link]:
        if unknown := [name for name in names if name not in self.links]:
            raise InputError(f"this bench has no link {unknown[0]!r}; choose from {', '.join(self.links)}")
        return [link for link in self.settings.all_links if link.name in names]

    def _sum_bits(self, snrs: dict[Link, np.ndarray]) -> float | None:
        if any(link.hop and link not in snrs for link in self.settings.links):
            return None
        snr = self.settings.snr_rows(snrs)
        return sum_bits(snr, match_exact(snr) if self._matching is None else self._matching)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """A device that fails may have been sending, or may have left another sending."""
        if self._closed:
            raise InputError("this lab is closed; use it inside its `with open_lab(...)` block, or open it again")
        try:
            yield
        except OSError:
            self.meter.silence()
            raise
