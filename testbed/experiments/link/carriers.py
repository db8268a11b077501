"""Carrying the frames: without a break on a plain link that streams, and otherwise in turns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Protocol

import numpy as np

from controller.modem import Frame
from testbed.bench.topology import Link
from testbed.experiments.link.air import Air, Streams
from testbed.experiments.link.ends import Ends
from testbed.experiments.link.turn import FIRST_OVERDUE_S, Heard, Turn
from testbed.experiments.loop.answer import Answer
from testbed.lab.parts import Parts
from testbed.lab.reading import to_db

FIRST_LEAD_S = 0.022  # the radios' queues take 10 ms of it, and the rest outlasts a solve and a push
MOST_LEAD_S = 0.25
LEAD_GROWTH = 1.5  # at each underflow
LEAD_MEMORY_S = 20.0  # in which the lead shrinks back, since it delays every datagram
LONGEST_TURN_S = 0.08  # a turn's changeover then takes a sixth of the time, and a datagram waits a quarter second
SHORTEST_TURN_S = 0.01
LONGEST_RELAYING = 2  # times the source's turn. What a faded second hop cannot take in that time is sent again
LEAD_LATENCIES = 4  # how far a turn is written ahead: two for the way out and back, and two to spare
CHANGEOVER_CALLS = 12  # until it is measured, a turn's changeover is taken to last so many calls to a radio
SMOOTHING = 0.2  # the share of the newest changeover in the expected one

Probe = Callable[[int], None]
"""Starts the board's probes of a slot's pattern."""


@dataclass(frozen=True, eq=False)
class Listened:
    """The frames of a stretch in which the surface showed one answer, probed or not."""

    heard: dict[Link, list[Heard]] = field(default_factory=dict)
    first_places: dict[Link, int] = field(default_factory=dict)
    """In each link's stream, where the stretch begins."""
    shown_s: list[float] = field(default_factory=list)
    """For each slot, a moment at which its pattern was shown with no probe."""

    def snr_db(self, links: Sequence[Link]) -> dict[str, np.ndarray]:
        """(N,) by the link's name, as a mean over its frames. A link that heard none is left out."""
        frames = {link.name: [one.frame for one in self.heard[link]] for link in links}
        return {name: to_db(np.mean([frame.snr for frame in own], axis=0)) for name, own in frames.items() if own}


class Carrier(Protocol):
    changeover_s: float
    """The time without data in each call of `listen`."""

    @property
    def busy_share(self) -> float:
        """The part of a long `carry` in which data is on the air."""

    @property
    def least_listen_s(self) -> float:
        """The time with data in a `listen` that is given no span."""

    def carry(self, answer: Answer, until_s: float) -> None:
        """Carries data under the answer that the board holds, until that time or the traffic's end."""

    def listen(self, answer: Answer, span_s: float = 0.0, probe: Probe | None = None) -> Listened:
        """Carries data until each hop has been heard for so long, or should have been."""

    def pause(self) -> None:
        """Lets what is on its way arrive, and leaves the radios muted and free."""

    def abort(self) -> None:
        """As `pause`, after a failure: it waits for nothing, and raises nothing."""


class Flow:
    """One turn that never ends. The source writes a little ahead, and so goes on while the loop solves and pushes."""

    changeover_s = 0.0
    busy_share = 1.0
    least_listen_s = 3e-3

    def __init__(self, parts: Parts, air: Streams, ends: Ends) -> None:
        self._parts, self._air, self._ends = parts, air, ends
        self._clock = parts.clock
        (self._link,) = parts.settings.hops
        self._turn: Turn | None = None
        self._lead_s = FIRST_LEAD_S
        self._stepped_s = 0.0

    def carry(self, answer: Answer, until_s: float) -> None:
        self._parts.acquirer.select(0)
        while self._clock.now_s() < until_s and not self._ends.finished and self._ends.is_alive:
            self._step(answer)

    def listen(self, answer: Answer, span_s: float = 0.0, probe: Probe | None = None) -> Listened:
        self._parts.acquirer.select(0)
        shown_s = self._clock.now_s()
        self._turn = self._turn or Turn(self._parts, self._air, [self._link])
        self._top_up(self._turn, answer)
        if probe:
            probe(0)
        self._step(answer)
        first = self._turn.place_now(self._link)
        last = first + span_s * self._parts.settings.waveform.sample_rate_hz
        give_up_s = self._clock.now_s() + span_s + FIRST_OVERDUE_S
        heard: list[Heard] = []
        while not (heard and heard[-1].frame.end >= last) and self._clock.now_s() < give_up_s:
            heard += [one for one in self._step(answer) if one.frame.end > first]
        self._top_up(self._turn, answer)
        return Listened({self._link: heard}, {self._link: first}, [shown_s])

    def pause(self) -> None:
        if self._turn:
            self._take(self._turn.finish())
        self.abort()

    def abort(self) -> None:
        self._turn = None
        self._air.close()
        self._ends.give_up()

    def _step(self, answer: Answer) -> list[Heard]:
        self._turn = self._turn or Turn(self._parts, self._air, [self._link])
        self._top_up(self._turn, answer)
        heard = self._turn.poll()
        self._take(heard)
        self._ends.give_up(self._clock.now_s() - self._lead_s - FIRST_OVERDUE_S)
        self._adapt_lead()
        return heard

    def _top_up(self, turn: Turn, answer: Answer) -> None:
        while turn.ahead_s < self._lead_s and not self._air.is_backed_up:
            turn.send(*self._ends.next_frame(_power(answer, 0)))

    def _take(self, heard: list[Heard]) -> None:
        """Frames keep their order, so all before one that was heard are lost."""
        for one in heard:
            self._ends.heard(one.link, one.frame)
            self._ends.give_up_through(one.frame.number)
            self._ends.arrived(one.frame)

    def _adapt_lead(self) -> None:
        tally, now_s = self._ends.tally, self._clock.now_s()
        before = tally.underflows
        self._air.count_gaps(tally, underflows=True)
        self._lead_s *= LEAD_GROWTH ** (tally.underflows - before) * math.exp((self._stepped_s - now_s) / LEAD_MEMORY_S)
        self._lead_s = min(max(self._lead_s, FIRST_LEAD_S), MOST_LEAD_S)
        self._stepped_s = now_s


class Turns:
    """In an exchange the source sends for a while, and then the relay forwards what it heard, if there is one."""

    def __init__(self, parts: Parts, air: Air, ends: Ends) -> None:
        self._parts, self._air, self._ends = parts, air, ends
        self._clock = parts.clock
        self._settings = parts.settings
        self._rate_hz = parts.settings.waveform.sample_rate_hz
        self._slots = len(parts.settings.slots)
        self._longest_s = min(LONGEST_TURN_S, air.most_samples / self._rate_hz)
        self.changeover_s = self._slots * CHANGEOVER_CALLS * parts.costs.switch_s
        self._is_cold = True
        self._on_air_s = 0.0
        self.least_listen_s = self._slots * min(LONGEST_TURN_S / 2, self._longest_s)

    @property
    def busy_share(self) -> float:
        return 1 / (1 + self.changeover_s / (self._slots * self._longest_s))

    def carry(self, answer: Answer, until_s: float) -> None:
        slots, longest_s = self._slots, self._longest_s
        while not self._ends.finished and self._ends.is_alive:
            left_s = min(until_s, self._ends.end_s) - self._clock.now_s()
            if until_s - self._clock.now_s() < (self.changeover_s + slots * SHORTEST_TURN_S) / 2:
                return
            exchanges = math.ceil(left_s / (self.changeover_s + slots * longest_s))
            turn_s = (left_s / max(exchanges, 1) - self.changeover_s) / slots
            self._exchange(answer, max(turn_s, SHORTEST_TURN_S), None)

    def listen(self, answer: Answer, span_s: float = 0.0, probe: Probe | None = None) -> Listened:
        return self._exchange(answer, span_s or self.least_listen_s / self._slots, probe)

    def pause(self) -> None:
        self.abort()

    def abort(self) -> None:
        self._is_cold = True
        self._air.close()
        self._ends.give_up()

    def _exchange(self, answer: Answer, turn_s: float, probe: Probe | None) -> Listened:
        slots, start_s = self._settings.slots, self._clock.now_s()
        listened = Listened()
        self._on_air_s = 0.0
        self._turn(listened, slots[0], self._from_source(answer, turn_s), probe)
        if len(slots) > 1:
            first_hop, *others = slots[0]
            overheard = {one.frame.number: one.frame for link in others for one in listened.heard[link]}
            frames = self._from_relay(answer, listened.heard[first_hop], turn_s if probe else 0.0)
            self._turn(listened, slots[1], frames, probe, answer.matching, overheard)
        for one in listened.heard[self._settings.hops[-1]]:
            self._ends.arrived(one.frame)
        self._ends.give_up()
        if isinstance(self._air, Streams):
            self._air.count_gaps(self._ends.tally, underflows=False)
        if not (self._is_cold and isinstance(self._air, Streams)):  # opening the streams is no part of it
            changeover_s = max(self._clock.now_s() - start_s - self._on_air_s, 0.0)
            self.changeover_s += SMOOTHING * (changeover_s - self.changeover_s)
        self._is_cold = False
        return listened

    def _turn(
        self,
        listened: Listened,
        links: Sequence[Link],
        frames: Iterator[tuple[int, np.ndarray]],
        probe: Probe | None,
        matching: np.ndarray | None = None,
        overheard: dict[int, Frame] | None = None,
    ) -> None:
        """Adds one slot to `listened`. A stream is written only a little ahead, so that the scheme follows the hop."""
        self._parts.acquirer.select(links[0].slot)
        listened.shown_s.append(self._clock.now_s())
        turn = Turn(self._parts, self._air, links, matching, overheard)
        for link in links:
            listened.heard[link] = []
            listened.first_places[link] = 0
        for count, (number, samples) in enumerate(frames):
            turn.send(number, samples)
            self._on_air_s += len(samples) / self._rate_hz
            if probe and count == 0:  # the first frame takes longer to reach the air than the probes take to start
                probe(links[0].slot)
            while (
                self._air.latency_samples and turn.ahead_s > LEAD_LATENCIES * self._air.latency_samples / self._rate_hz
            ):
                self._take(listened, turn.poll())
        self._take(listened, turn.finish())

    def _take(self, listened: Listened, heard: list[Heard]) -> None:
        for one in heard:
            listened.heard[one.link].append(one)
            self._ends.heard(one.link, one.frame)

    def _from_source(self, answer: Answer, turn_s: float) -> Iterator[tuple[int, np.ndarray]]:
        left = turn_s * self._rate_hz
        while left > 0:
            number, samples = self._ends.next_frame(_power(answer, 0))
            left -= len(samples)
            yield number, samples

    def _from_relay(self, answer: Answer, heard: list[Heard], least_s: float) -> Iterator[tuple[int, np.ndarray]]:
        """On the solver's matching. The frames are repeated, if the probes need the air for longer than they last."""
        frames = list({one.frame.number: one.frame for one in heard if one.frame.payload is not None}.values())
        frames = [one.frame for one in heard] if self._settings.solver.relay == "amplify" else frames
        sent_s = 0.0
        for count, frame in enumerate(cycle(frames)):
            samples = self._ends.forwarded(frame, answer.matching, _power(answer, 1))
            if samples is None or sent_s > LONGEST_RELAYING * self._longest_s:
                return
            yield frame.number, samples
            sent_s += len(samples) / self._rate_hz
            if count + 1 >= len(frames) and sent_s >= least_s:
                return


def _power(answer: Answer, slot: int) -> np.ndarray | None:
    return None if answer.power is None else answer.power[slot]
