"""The open bench as one instrument."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from controller import Channels, InputError, Solution
from controller.estimation.estimate import NotFound
from controller.groups import share
from controller.matching.exact import match_exact
from controller.rate import sum_bits
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.lab.estimators import Clipped
from testbed.lab.patterns import check_matching, check_states, states_of
from testbed.lab.planner import Plan, Planner
from testbed.lab.reading import Reading, to_db
from testbed.lab.settings import Settings
from testbed.lab.sounding import Lap, Sounder, Sounding
from testbed.lab.start_up import measure_costs, set_levels
from testbed.lab.transceivers import Transceivers

SOUNDING_ATTEMPTS = 4  # each rejection makes the next sounding four times as sensitive


class Lab:
    """An open bench, real, emulated or simulated, from `open_lab`. The transmitters are muted between calls.

    A pattern is one state for each element: (rows, columns) as seen from the front, or the same flattened to (M,).
    Every method raises InputError for a bad argument or a closed lab, and OSError if a device fails.
    """

    def __init__(self, devices: Devices, settings: Settings, seed: int = 0) -> None:
        self.settings, self.clock, self.board = settings, devices.clock, devices.board
        self.transceivers = Transceivers(devices, settings)
        self._devices, self._rng = devices, np.random.default_rng([seed, 2])
        self._patterns = np.zeros((1, len(settings.surface.dead)), int)  # one for all slots, or one for each
        self._matching: np.ndarray | None = None
        self._latched: int | None = None  # the row of `_patterns` that the surface shows, if any
        self._closed = False

    def start(self) -> None:
        """Sets the receivers' gains and times the devices, so that soundings can be planned."""
        radios, settings = self.transceivers, self.settings
        snr = set_levels(self._devices, radios, settings, self._rng)
        self.costs = measure_costs(self._devices, radios, settings, self._rng)
        self.planner = Planner(settings, self.board, self.costs, snr)
        self._sounder = Sounder(self._devices, radios, settings, self.costs, self._rng)

    def close(self) -> None:
        self._closed = True

    @property
    def state_table(self) -> np.ndarray:
        """The complex reflection of each of the board's states, for `solve`."""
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
            if unknown := [link for link in links if link not in self.links]:
                raise InputError(f"this bench has no link {unknown[0]!r}; choose from {', '.join(self.links)}")
            wanted = [link for link in self.settings.all_links if link.name in (links or self.links)]
            snrs: dict[Link, np.ndarray] = {}
            clipped, times_s = False, []
            self.transceivers.adjust()
            for slot in sorted({link.slot for link in wanted}):
                heard = [link for link in wanted if link.slot == slot]
                self.select(slot)
                values, clipped_now = self.transceivers.measure(heard)
                snrs.update(zip(heard, values, strict=True))
                clipped |= clipped_now
                times_s.append(self.clock.now_s())
            snr_db = {link.name: to_db(snrs[link]) for link in wanted}
            return Reading(snr_db, self._sum_bits(snrs), clipped, tuple(times_s))

    def sound(self) -> Channels:
        """Estimates each element's channel, over the noise. The surface then goes back to what it showed.

        It takes the time that it needs, whatever the deadline. Where elements are sounded in groups, as with
        `loop.groups`, each has an equal share of its group's gain. A dead element has none.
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

    def sound_groups(self, plan: Plan, lap: Lap = lambda stage: None) -> Sounding:
        """One sounding by this plan, good or not. The surface is left on its training patterns."""
        with self._in_use():
            self.transceivers.adjust(plan.samples)
            self._latched = None
            sounding = self._sounder.sound(plan, lap)
        errors = [sounding.rejections[link] for link in sounding.failed]
        if errors and not any(isinstance(error, Clipped) for error in errors):
            self.planner.rejected(any(isinstance(error, NotFound) for error in errors))
        return sounding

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
            self.transceivers.silence()
            raise
