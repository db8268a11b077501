"""Carrying frames in turns: through the half-duplex relay, or in bursts."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from controller.modem import Frame
from testbed.bench.topology import Link
from testbed.experiments.link.air import Air, Streams
from testbed.experiments.link.carrier import Listened, Probes, power_of
from testbed.experiments.link.ends import Ends
from testbed.experiments.link.turn import Heard, Turn
from testbed.experiments.loop.answer import Answer
from testbed.lab.parts import Parts

LONGEST_TURN_S = 0.08  # a turn's changeover then takes a sixth of the time, and a datagram waits a quarter second
JITTER_S = 0.008  # each turn ends on a whole frame, up to 4 ms late
AFTER_FIRST_PROBE = 0.8  # of an exchange's changeover: the rest is the source's start
LEAST_TIMELY_S = (
    0.035  # a deadline that allows only shorter turns would cost a third of the rate, and is missed instead
)
LONGEST_RELAYING = 2  # times the source's turn. What a faded second hop cannot take in that time is sent again
LEAD_LATENCIES = 4  # how far a turn is written ahead: two for the way out and back, and two to spare
CHANGEOVER_CALLS = 12  # until it is measured, a turn's changeover is taken to last so many calls to a radio
SMOOTHING = 0.2  # the share of the newest changeover in the expected one


class Turns:
    """In an exchange the source sends for a while, and then the relay forwards what it heard, if there is one."""

    def __init__(self, parts: Parts, air: Air, ends: Ends) -> None:
        self._parts = parts
        self._air = air
        self._ends = ends
        self._clock = parts.clock
        self._settings = parts.settings
        self._rate_hz = parts.settings.waveform.sample_rate_hz
        self._slots = len(parts.settings.slots)
        self._longest_s = min(LONGEST_TURN_S, air.most_samples / self._rate_hz)
        self._is_cold = True
        self._on_air_s = 0.0
        self.changeover_s = self._slots * CHANGEOVER_CALLS * parts.costs.switch_s
        self.least_listen_s = self._slots * min(LONGEST_TURN_S / 2, self._longest_s)

    @property
    def busy_share(self) -> float:
        return 1 / (1 + self.changeover_s / (self._slots * self._longest_s))

    def carry(self, answer: Answer, until_s: float) -> None:
        """It ends early rather than spend most of an exchange on its changeover."""
        while not self._ends.finished and self._ends.is_alive:
            left_s = until_s - self._clock.now_s()
            if left_s < self.changeover_s + self.least_listen_s / 2:
                return
            exchanges = max(round(left_s / (self.changeover_s + self._slots * self._longest_s)), 1)
            turn_s = (left_s / exchanges - self.changeover_s) / self._slots
            self._exchange(answer, min(turn_s, self._air.most_samples / self._rate_hz), None)

    def listen(self, answer: Answer, probes: Probes | None = None) -> Listened:
        """Longer turns waste less on the changeover. But the last must end in time, once the first has been probed."""
        if not probes:
            return self._exchange(answer, self.least_listen_s / self._slots, None)
        turn_s = min((probes.period_s - self.changeover_s) / self._slots, self._longest_s)
        in_time_s = probes.limit_s - probes.span_s - AFTER_FIRST_PROBE * self.changeover_s - JITTER_S
        if in_time_s >= LEAST_TIMELY_S:
            turn_s = min(turn_s, in_time_s)
        return self._exchange(answer, max(turn_s, probes.span_s), probes)

    def pause(self) -> None:
        self.abort()

    def abort(self) -> None:
        self._is_cold = True
        self._air.close()
        self._ends.give_up()

    def _exchange(self, answer: Answer, turn_s: float, probes: Probes | None) -> Listened:
        slots, start_s = self._settings.slots, self._clock.now_s()
        listened = Listened()
        self._on_air_s = 0.0
        turn = self._begin(listened, slots[0])
        starting_s = self._parts.costs.load_s + self._air.latency_samples / self._rate_hz
        unprobed_s = max(turn_s - probes.span_s - starting_s, 0.0) if probes else 0.0
        self._send(listened, turn, self._from_source(answer, turn_s), probes, unprobed_s)
        if len(slots) > 1:
            first_hop, *others = slots[0]
            overheard = {one.frame.number: one.frame for link in others for one in listened.heard[link]}
            turn = self._begin(listened, slots[1], answer.matching, overheard)
            frames = self._from_relay(answer, listened.heard[first_hop], probes.span_s if probes else 0.0)
            self._send(listened, turn, frames, probes)
        for one in listened.heard[self._settings.hops[-1]]:
            self._ends.arrived(one.frame)
        self._ends.give_up()
        if isinstance(self._air, Streams):
            self._air.count_gaps(self._ends.counts, underflows=False)
        if not (self._is_cold and isinstance(self._air, Streams)):  # opening the streams is no part of a changeover
            changeover_s = max(self._clock.now_s() - start_s - self._on_air_s, 0.0)
            self.changeover_s += SMOOTHING * (min(changeover_s, 2 * self.changeover_s) - self.changeover_s)
        self._is_cold = False
        return listened

    def _begin(
        self,
        listened: Listened,
        links: Sequence[Link],
        matching: np.ndarray | None = None,
        overheard: dict[int, Frame] | None = None,
    ) -> Turn:
        self._parts.acquirer.select(links[0].slot)
        listened.shown_s.append(self._clock.now_s())
        listened.heard.update({link: [] for link in links})
        return Turn(self._parts, self._air, links, matching, overheard)

    def _send(
        self,
        listened: Listened,
        turn: Turn,
        frames: Iterator[tuple[int, np.ndarray]],
        probes: Probes | None,
        unprobed_s: float = 0.0,
    ) -> None:
        """One turn. A stream is written only a little ahead, so that each frame's scheme suits the hop as it is."""
        probe_s = self._clock.now_s() + unprobed_s
        lead_s = LEAD_LATENCIES * self._air.latency_samples / self._rate_hz or math.inf  # a burst is written whole

        def start_probes(now: bool) -> None:
            if probes and turn.links[0] not in listened.first_places and (now or self._clock.now_s() >= probe_s):
                probes.start()
                listened.first_places.update({link: turn.place_now(link) if unprobed_s else 0 for link in turn.links})

        for number, samples in frames:
            turn.send(number, samples)
            self._on_air_s += len(samples) / self._rate_hz
            while turn.ahead_s > lead_s:
                start_probes(now=False)
                self._take(listened, turn.poll())
        start_probes(now=True)
        self._take(listened, turn.finish())

    def _take(self, listened: Listened, heard: list[Heard]) -> None:
        for one in heard:
            listened.heard[one.link].append(one)
            self._ends.heard(one.link, one.frame, one.computed_s)

    def _from_source(self, answer: Answer, turn_s: float) -> Iterator[tuple[int, np.ndarray]]:
        left = turn_s * self._rate_hz
        while left > 0:
            number, samples = self._ends.next_frame(power_of(answer, 0))
            left -= len(samples)
            yield number, samples

    def _from_relay(self, answer: Answer, heard: list[Heard], least_s: float) -> Iterator[tuple[int, np.ndarray]]:
        """On the solver's matching. The frames are repeated, if the probes need the air for longer than they last."""
        frames = list({one.frame.number: one.frame for one in heard if one.frame.payload is not None}.values())
        frames = [one.frame for one in heard] if self._settings.solver.relay == "amplify" else frames
        sent_s = 0.0
        for count, frame in enumerate(cycle(frames)):
            samples = self._ends.forwarded(frame, answer.matching, power_of(answer, 1))
            if samples is None or sent_s > LONGEST_RELAYING * self._longest_s:
                return
            yield frame.number, samples
            sent_s += len(samples) / self._rate_hz
            if count + 1 >= len(frames) and sent_s >= least_s:
                return
