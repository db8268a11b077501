"""Carrying frames without a break, on a plain link that streams."""

import math

from testbed.experiments.link.air import Streams
from testbed.experiments.link.carrier import Listened, Probes, power_of
from testbed.experiments.link.ends import Ends
from testbed.experiments.link.turn import FIRST_OVERDUE_S, Heard, Turn
from testbed.experiments.loop.answer import Answer
from testbed.lab.parts import Parts

FIRST_LEAD_S = 0.022  # the radios' queues take 10 ms of it, and the rest outlasts a solve and a push
MOST_LEAD_S = 0.25
LEAD_GROWTH = 1.5  # at each underflow
LEAD_MEMORY_S = 20.0  # in which the lead shrinks back, since it delays every datagram


class Flow:
    """One turn that never ends. The source writes a little ahead, and so goes on while the loop solves and pushes."""

    changeover_s = 0.0
    busy_share = 1.0
    least_listen_s = 3e-3

    def __init__(self, parts: Parts, air: Streams, ends: Ends) -> None:
        self._parts = parts
        self._air = air
        self._ends = ends
        self._clock = parts.clock
        (self._link,) = parts.settings.hops
        self._turn: Turn | None = None
        self._lead_s = FIRST_LEAD_S
        self._stepped_s = 0.0

    def carry(self, answer: Answer, until_s: float) -> None:
        self._parts.acquirer.select(0)
        while self._clock.now_s() < until_s and not self._ends.finished and self._ends.is_alive:
            self._step(answer)

    def listen(self, answer: Answer, probes: Probes | None = None) -> Listened:
        span_s = probes.span_s if probes else 0.0
        self._parts.acquirer.select(0)
        shown_s = self._clock.now_s()
        self._turn = self._turn or Turn(self._parts, self._air, [self._link])
        self._top_up(self._turn, answer)
        if probes:
            probes.start()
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
        polled_s = self._clock.now_s()  # a slow host is no reason to give up frames that it has not looked for yet
        heard = self._turn.poll()
        self._take(heard)
        self._ends.give_up(polled_s - self._lead_s - FIRST_OVERDUE_S)
        self._adapt_lead()
        return heard

    def _top_up(self, turn: Turn, answer: Answer) -> None:
        wanted = (self._lead_s - max(turn.ahead_s, 0)) * self._parts.settings.waveform.sample_rate_hz
        while wanted > 0 and not self._air.is_backed_up:
            number, samples = self._ends.next_frame(power_of(answer, 0))
            turn.send(number, samples)
            wanted -= len(samples)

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
