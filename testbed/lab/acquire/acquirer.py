"""The one loop that shows patterns and reads the links under them, with its rules for gains and retakes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from controller.objective import sum_rate
from firmware_iface.board import Board
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.lab.acquire.instrument import InstrumentMeter
from testbed.lab.acquire.lag import CANDIDATES, Lag, measure_lag
from testbed.lab.acquire.meter import Measurement, Meter, first_doubt
from testbed.lab.acquire.transceivers import Transceivers
from testbed.lab.reading import Reading, in_bands, to_db
from testbed.lab.settings import Settings
from testbed.support.progress import Notify, to_terminal

GAIN_ATTEMPTS = 4  # each takes at least 10 dB off a clipping receiver: more than any surface can add
MOST_ALIKE = 24  # different patterns in a row that may give one reading, if it is rounded or has no noise
STUCK = "the meter keeps returning the same reading, whatever the pattern; check that it still measures"
STALE = "the meter began to return the reading of an earlier pattern, which is waited out from now on"
UNCURED_LAG = "readings show the patterns before their own, however long the wait; `ris-testbed doctor` finds the cause"

Measurements = list[list[Measurement]]
"""For each link, its measurement under each pattern."""
Patterns = Iterable[np.ndarray | None]
"""(M,) states each. None leaves the surface as it is."""


class Acquirer:
    """Owns the board and the meter. It remembers what was pushed, so training patterns can come in between."""

    def __init__(self, devices: Devices, settings: Settings, notify: Notify = to_terminal) -> None:
        self.clock = devices.clock
        self.board = devices.board
        """To ask what it can do. To drive it, use `take_board`."""
        self.radios = Transceivers(devices, settings)
        """With an instrument, these have no receiver."""
        self.meter: Meter = InstrumentMeter(devices, settings) if devices.instrument else self.radios
        self.closed = False
        self.notify = notify
        self._warned: set[str] = set()
        self._shown = b""  # the pattern on the surface
        self._last_response = b""
        self._alike: set[bytes] = set()  # the patterns that have given that very response, in a row
        self._on_air: int | None = None  # the slot whose sender is on
        self.renew(settings)
        self._resized = False

    def renew(self, settings: Settings) -> None:
        """Forgets what was pushed. The settings may differ as `Parts.renewed` says."""
        self.settings = settings
        self.pushed = np.zeros((1, len(settings.surface.dead)), int)
        """(slots, M) the states that were last pushed, or (1, M) if one pattern was shown for all slots."""
        self.has_pushed = False
        self._matching: np.ndarray | None = None
        self._latched: int | None = None  # the row of `pushed` that the surface shows, if any
        self._resized = True  # whether the radios' buffers may have lost the soundings' length

    def close(self) -> None:
        self.closed = True

    @property
    def doubt(self) -> str | None:
        """Why every reading may be wrong at present, with the cure."""
        if len(self._alike) >= (MOST_ALIKE if self.meter.may_repeat else 2):
            return STUCK
        return self.meter.doubt if self.meter.lag.cured else UNCURED_LAG

    def warn(self, name: str, warning: str) -> None:
        """Tells the user, the first time that this name comes up."""
        if name not in self._warned:
            self._warned.add(name)
            self.notify(f"Warning: {warning}.")

    def show(self, pattern: np.ndarray) -> None:
        """Keeps one (M,) pattern on the surface, in every slot."""
        self.pushed = pattern[None]
        self._matching = None
        self._latched = None
        self.select(0)

    def push(self, patterns: np.ndarray, matching: np.ndarray | None = None) -> None:
        """Loads (slots, M) patterns, with every check that the board has. `matching` is for `Reading.sum_bits`."""
        self.pushed = patterns
        self.has_pushed = True
        self._matching = matching
        self.take_board().load(patterns[[0, -1]])
        self._latched = 0

    def select(self, slot: int) -> None:
        """Makes the surface show this slot's pushed pattern, unless it does already."""
        row = min(slot, len(self.pushed) - 1)
        self._shown = self.pushed[row].tobytes()
        if row == self._latched:
            return
        if len(self.pushed) > 1:
            self.take_board().select(row)
        else:
            self.take_board().show(self.pushed[row])
        self._latched = row

    def take_board(self) -> Board:
        """The board, for showing other patterns than the pushed ones. `select` brings those back."""
        self._latched = None
        return self.board

    @contextmanager
    def sending(self, slot: int, samples: np.ndarray | None = None) -> Iterator[None]:
        """Keeps the slot's sender on through any number of calls of `read_each`. A radio can send other samples."""
        if self._on_air == slot:
            yield
            return
        with self.meter.sending(slot) if samples is None else self.radios.sending(slot, samples):
            self._on_air = slot
            try:
                yield
            finally:
                self._on_air = None

    def read_each(self, patterns: Patterns, links: Sequence[Link], samples: int = 0) -> Measurements:
        """Shows each pattern and reads one slot's links under it, all at the present gains and noise floors."""
        heard: Measurements = [[] for _ in links]
        with self.sending(links[0].slot):
            for pattern in patterns:
                if pattern is not None:
                    self.take_board().show(pattern)
                    self._shown = pattern.tobytes()
                now = self.meter.read(links, samples)
                self._count_alike(now[0])
                for own, one in zip(heard, now, strict=True):
                    own.append(replace(one, doubt=self.doubt) if self.doubt else one)
        return heard

    def acquire(self, patterns: Sequence[np.ndarray] | np.ndarray, links: Sequence[Link]) -> Measurements:
        """As `read_each`, at a gain that suits the patterns."""
        self.meter.adjust()
        return self._with_retakes(partial(self.read_each, patterns, links))

    def measure(self, links: Sequence[Link], samples: int = 0, focused: bool = True) -> Reading:
        """Reads each link under its slot's pushed pattern.

        samples: a capture's length. That of the soundings spares the radios a change of buffer, and a new noise floor.
        focused: whether the pattern is meant to be a strong one, so that the gains may rise to suit it.
        """
        self._resized |= not samples
        self.meter.adjust(samples)
        heard: dict[Link, Measurement] = {}
        times_s = []
        for slot in sorted({link.slot for link in links}):
            own = [link for link in links if link.slot == slot]
            self.select(slot)
            heard |= {one.link: one for (one,) in self._with_retakes(partial(self._read_pushed, own, samples))}
            times_s.append(self.clock.now_s())
        all_heard = list(heard.values())
        if doubt := first_doubt(all_heard):
            self.warn(doubt, doubt)
        for one in all_heard:
            if focused and one.link.hop and one.capture:
                for name, warning in self.radios.heard_focus(one):
                    self.warn(name, warning)
        return Reading(
            snr_db={link.name: to_db(heard[link].sinr) for link in links},
            sum_bits=self._sum_bits({link: one.sinr for link, one in heard.items()}),
            clipped=any(one.clipped for one in all_heard),
            times_s=tuple(times_s),
            lost_to_interference=sum(one.lost for one in all_heard) / len(heard),
            jammed=any(one.jammed for one in all_heard),
            doubt=doubt,
            response={link.name: np.resize(heard[link].response, len(heard[link].sinr)) for link in links},
        )

    def prepare(self, samples: int) -> None:
        """Readies the gains, the noise floors and the radios' buffers for a sounding with captures of this length."""
        # Only a buffer of the right length lets one slot overlap the next, and a new floor gives it that length.
        if self._resized and len(self.settings.slots) > 1:
            self.radios.forget_floors()
        self._resized = False
        self.meter.adjust(samples)

    def learn_lag(self, link: Link, rng: np.random.Generator) -> Lag:
        """Measures for how long this link's readings show an earlier pattern, and waits that out from now on."""

        def read(patterns: np.ndarray, lag: Lag) -> tuple[np.ndarray, float]:
            self.meter.lag = lag
            (heard,) = self.read_each(patterns, [link])
            pattern_s = float(np.median(np.diff([one.time_s for one in heard])))
            return np.sqrt(in_bands(np.array([one.trusted_sinr for one in heard]))), pattern_s

        lag = self.meter.lag
        try:
            lag = measure_lag(read, self.settings.surface.random_patterns(CANDIDATES, rng), lag)
        finally:
            self.meter.lag = lag
        return lag

    def silence(self) -> None:
        """Mutes whatever can be reached, after a failure. It raises nothing."""
        self.meter.silence()

    def _read_pushed(self, links: Sequence[Link], samples: int) -> Measurements:
        """A pushed pattern differs most from the one before, so here a meter that has begun to lag shows it."""
        with self.sending(links[0].slot):
            heard = self.read_each([None], links, samples)
            if not self.meter.is_stale(heard[0][0]):
                return heard
            before = self.meter.lag.readings
            has_grown = self.learn_lag(links[0], np.random.default_rng(0)).readings > before
            self.select(links[0].slot)
            heard = self.read_each([None], links, samples)
        return [[replace(one, doubt=STALE)] for (one,) in heard] if has_grown else heard

    def _count_alike(self, heard: Measurement) -> None:
        response = heard.response.tobytes()
        if response != self._last_response:
            self._last_response = response
            self._alike = set()
        if len(self._alike) < MOST_ALIKE:
            self._alike.add(self._shown)

    def _sum_bits(self, snrs: dict[Link, np.ndarray]) -> float | None:
        settings = self.settings
        if any(hop not in snrs for hop in settings.hops):
            return None
        rows = settings.snr_rows(snrs)
        if settings.objective.name == "sum-rate":
            return settings.objective.value(rows, self._matching)
        return float(sum_rate(rows))

    def _with_retakes(self, read: Callable[[], Measurements]) -> Measurements:
        """Reads everything again at a lower gain if anything clipped.

        A link that was jammed throughout gets one more try, over a new noise floor, since a new tone looks like that.
        """
        heard = read()
        for attempt in range(1, GAIN_ATTEMPTS):
            clipped = any(one.clipped for own in heard for one in own)
            jammed = attempt == 1 and any(own and all(one.jammed for one in own) for own in heard)
            if not (clipped or jammed):
                break
            gain_moved = self.meter.adjust()
            if not (gain_moved or jammed):
                break
            heard = read()
        return heard
