"""Carrying frames without a break, on a plain link that streams."""

import math

import numpy as np

from testbed.experiments.link.air import Streams
from testbed.experiments.link.carrier import Listened, Probes, power_of
from testbed.experiments.link.ends import Ends
from testbed.experiments.link.turn import FIRST_OVERDUE_S, Heard, Turn
from testbed.experiments.loop.answer import Answer
from testbed.lab.parts import Parts

LEAST_SPARE_S = 0.014  # written ahead beyond what the radios' queues hold, which outlasts a solve and a push
FORGET_S = 2.0  # a lost frame shows when a later one is heard. If none is, it is forgotten once no queue can hold it
MOST_SPARE_S = 0.15  # at the latency that a video call still bears
MOST_BEHIND_S = 0.03  # twice what a solve and a push leave to catch up on. Beyond it the source sends silence
SILENCE = -1  # in place of a frame's number
LEAD_GROWTH = 1.5  # at each underflow
LEAD_MEMORY_S = 5.0  # in which the lead shrinks back, since it delays every datagram and dates every scheme
ABSENCE_MEMORY_S = 0.5  # the absences that recur do so with every probing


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
        self._spare_s = LEAST_SPARE_S
        self._topped_up_s = self._absence_s = 0.0

    def carry(self, answer: Answer, until_s: float) -> None:
        self._parts.acquirer.select(0)
        while self._clock.now_s() < until_s and not self._ends.finished and self._ends.is_alive:
            self._step(answer)

    def listen(self, answer: Answer, probes: Probes | None = None) -> Listened:
        span_s = probes.span_s if probes else 0.0
        self._parts.acquirer.select(0)
        shown_s = self._clock.now_s()
        turn = self._top_up(answer)
        if probes:
            probes.start()
        first = turn.place_now(self._link)
        last = first + span_s * self._parts.settings.waveform.sample_rate_hz
        give_up_s = self._clock.now_s() + span_s + FIRST_OVERDUE_S
        heard: list[Heard] = []
        while not (heard and heard[-1].frame.end >= last) and self._clock.now_s() < give_up_s:
            heard += [one for one in self._step(answer) if one.frame.end > first]
        self._top_up(answer)
        heard = [one for one in heard if one.frame.start < last] or heard[:1]  # a slow host reads far more at once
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
        turn = self._top_up(answer)
        polled_s = self._clock.now_s()  # a slow host gives up no frame that it has not looked for yet
        heard = turn.poll()
        self._take(heard)
        self._ends.give_up(polled_s - FORGET_S)
        return heard

    def _top_up(self, answer: Answer) -> Turn:
        if self._turn is None:
            self._turn = Turn(self._parts, self._air, [self._link])
            self._topped_up_s = self._clock.now_s()
        turn, rate_hz = self._turn, self._parts.settings.waveform.sample_rate_hz
        spare_s = self._adapt_lead()
        wanted = 2 * self._air.latency_samples + (spare_s - max(turn.ahead_s, 0)) * rate_hz
        while wanted > 0 and not self._air.is_backed_up:
            if turn.behind_s > MOST_BEHIND_S:
                number, samples = SILENCE, np.zeros(self._air.latency_samples // 2, np.complex64)
            else:
                number, samples = self._ends.next_frame(power_of(answer, 0))
            turn.send(number, samples)
            wanted -= len(samples)
        return turn

    def _take(self, heard: list[Heard]) -> None:
        """Frames keep their order, so all before one that was heard are lost."""
        for one in heard:
            self._ends.heard(one.link, one.frame, one.computed_s)
            self._ends.give_up_through(one.frame.number)
            self._ends.arrived(one.frame)

    def _adapt_lead(self) -> float:
        """It must outlast the host's absences, as while it solves. Underflows show what else it must outlast."""
        counts, now_s = self._ends.counts, self._clock.now_s()
        away_s = now_s - self._topped_up_s
        self._topped_up_s = now_s
        before = counts.underflows
        self._air.count_gaps(counts, underflows=True)
        spare_s = self._spare_s * LEAD_GROWTH ** (counts.underflows - before) * math.exp(-away_s / LEAD_MEMORY_S)
        self._spare_s = min(max(spare_s, LEAST_SPARE_S), MOST_SPARE_S)
        self._absence_s = max(away_s, self._absence_s * math.exp(-away_s / ABSENCE_MEMORY_S))
        return min(max(self._spare_s, self._absence_s), MOST_SPARE_S)
