"""The link's two ends: the traffic into numbered frames at the source, and back out at the destination."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.modem import Frame, capacity_bytes, forward_frame, modulate_frame
from firmware_iface.clock import Clock
from testbed.bench.topology import Link
from testbed.experiments.link.arq import HEADER, Reassembler, Segment, Sender
from testbed.experiments.link.rate_control import ExpectedSinr, RateControl
from testbed.experiments.link.traffic import Counts, Traffic
from testbed.lab.settings import Settings

DEAD_S = 10.0  # outlasts a board's reboot and a radio that drops off the USB and comes back
DEAD_CYCLES = 3  # and so many cycles must have tried, since one sounding of a slow board can take that long
CONSTELLATION_S, CONSTELLATION_POINTS = 0.25, 256  # often enough for the eye, without swelling the record
MOST_LATENCIES = 64  # in one line; more are thinned evenly


@dataclass(frozen=True)
class _Sent:
    segment: Segment
    time_s: float
    forecasts: dict[Link, ExpectedSinr]


class Ends:
    def __init__(self, traffic: Traffic, settings: Settings, clock: Clock, seconds: float) -> None:
        """Nothing is counted or delivered after so many `seconds` from now."""
        self._traffic = traffic
        self._waveform = settings.waveform
        self._symbol_s = (self._waveform.fft_size + self._waveform.prefix_samples) / self._waveform.sample_rate_hz
        self._clock = clock
        self._amplifies = settings.solver.relay == "amplify"
        self._hops = settings.hops
        self._combines = len(settings.links) > len(settings.hops)
        self.rates = RateControl(settings.hops, clock)
        self.counts = Counts()
        self._sender = Sender(traffic.take)
        self._reassembler = Reassembler()
        self._number = 0
        self._unacknowledged: dict[int, _Sent] = {}
        self._taken: deque[tuple[int, float]] = deque()  # where each new segment ends, and when it was taken
        self._reported_s = self._progress_s = clock.now_s()
        self._end_s = self._reported_s + seconds
        self._fruitless_cycles = 0
        self._newest: Frame | None = None
        self._drawn_s = -CONSTELLATION_S
        self.failure: str | None = None
        """Why the link was given up, if it was."""

    @property
    def finished(self) -> bool:
        return self._traffic.finished or self.failure is not None or self._clock.now_s() >= self._end_s

    def next_frame(self, power: np.ndarray | None) -> tuple[int, np.ndarray]:
        """The source's next frame: its number and its samples. Padding keeps the air busy while no data waits."""
        waveform, now_s = self._waveform, self._clock.now_s()
        mcs, forecasts = self.rates.choose(self._hops_at_the_sources_scheme())
        samples = round(self.rates.frame_symbols * self._symbol_s * waveform.sample_rate_hz)
        room = max(capacity_bytes(mcs, waveform, samples, shaped=power is not None), 2 * HEADER.size)
        taken_before = self._sender.taken_bytes
        segment = self._sender.next_segment(room, self._reassembler.delivered_bytes)
        if segment.end > taken_before:
            self._taken.append((segment.end, now_s))
        self._number = (self._number + 1) % 2**16
        self._unacknowledged[self._number] = _Sent(segment, now_s, forecasts)
        return self._number, modulate_frame(
            self._number, segment.packed().ljust(room, b"\0"), mcs, waveform, None, power
        )

    def forwarded(self, frame: Frame, matching: np.ndarray, power: np.ndarray | None) -> np.ndarray | None:
        """The samples in which the relay passes a frame on. None if it should have decoded the frame, and could not."""
        if self._amplifies:
            return forward_frame(frame, self._waveform, matching, power)
        sent, mcs = self._unacknowledged.get(frame.number), frame.mcs
        if frame.payload is None or sent is None:
            return None
        if not self._combines:
            mcs, forecasts = self.rates.choose(self._hops[1:])
            sent.forecasts.update(forecasts)
        return modulate_frame(frame.number, frame.payload, mcs, self._waveform, matching, power)

    def _hops_at_the_sources_scheme(self) -> Sequence[Link]:
        """A relay that decodes chooses its own scheme, unless the destination is to combine the two copies."""
        if self._amplifies:  # the destination's SINR holds both hops' noise
            return self._hops[1:] or self._hops
        return self._hops if self._combines else self._hops[:1]

    def heard(self, link: Link, frame: Frame, computed_s: float) -> None:
        """Takes in how a frame fared on one link, and how long the host took over it."""
        self.rates.took(computed_s / self._symbol_s)
        if (sent := self._unacknowledged.get(frame.number)) and link in sent.forecasts:
            self.rates.learn(link, frame, sent.forecasts[link])

    def arrived(self, frame: Frame) -> None:
        """Takes in a frame that the destination heard, whole or not."""
        self._newest = frame
        if frame.payload is None or len(frame.payload) < HEADER.size or self.finished:
            return
        if self._unacknowledged.pop(frame.number, None):  # if not, it is a repeat, or was given up too soon
            self.counts.frames += 1
        data = self._reassembler.receive(frame.payload)
        now_s = self._clock.now_s()
        waited_s = now_s - self._taken[0][1] if data else 0.0
        while self._taken and self._taken[0][0] <= self._reassembler.delivered_bytes:
            self._taken.popleft()
        if data or not self._taken:
            self._progress_s = now_s
            self._fruitless_cycles = 0
        self._traffic.deliver(data, waited_s, self.counts)
        if self._traffic.finished:
            self._end_s = now_s

    def give_up(self, sent_before_s: float = np.inf) -> None:
        """Takes the unacknowledged frames for lost, so that their data is sent again."""
        for number in [number for number, sent in self._unacknowledged.items() if sent.time_s < sent_before_s]:
            self._lose(number)

    def give_up_through(self, number: int) -> None:
        """As `give_up`, for this frame and all before it. Call it before `arrived`."""
        while number in self._unacknowledged and (oldest := next(iter(self._unacknowledged))) != number:
            self._lose(oldest)

    def _lose(self, number: int) -> None:
        sent = self._unacknowledged.pop(number)
        if not self.finished:
            self._sender.resend(sent.segment)
            self.counts.frames += 1
            self.counts.frames_lost += 1

    def report(self, mode: str, has_underflows: bool) -> dict[str, Any]:
        """A cycle's `delivered_bits` and `data`: all that happened since the last report."""
        now_s = min(self._clock.now_s(), self._end_s)
        elapsed_s = max(now_s - self._reported_s, 0.0)
        self._reported_s = now_s
        self._watch_progress(now_s)
        self._traffic.deliver(b"", 0.0, self.counts)
        counts, self.counts = self.counts, Counts()
        resent_bytes, self._sender.resent_bytes = self._sender.resent_bytes, 0
        thinning = len(counts.latencies_s) // MOST_LATENCIES + 1
        mcs = self._newest.mcs if self._newest and counts.frames else None
        data = {
            "elapsed_s": elapsed_s,
            "mode": mode,
            "modulation": mcs and mcs.modulation,
            "code_rate": mcs and round(float(mcs.code_rate), 4),
            "frames": counts.frames,
            "frames_lost": counts.frames_lost,
            "retransmitted_bits": 8 * resent_bytes,
            "underflows": counts.underflows if has_underflows else None,
            "overflows": counts.overflows,
            "datagrams": counts.datagrams,
            "datagrams_dropped": counts.datagrams_dropped,
            "latencies_ms": [round(1e3 * latency_s, 1) for latency_s in counts.latencies_s[::thinning]],
            "probed_share": min(round(counts.probed_s / elapsed_s, 3), 1.0) if elapsed_s else 0.0,
            "constellation": self._constellation(now_s) if mcs else None,
        }
        return {"delivered_bits": counts.delivered_bits, "data": data}

    @property
    def is_alive(self) -> bool:
        """False while data that must arrive has been stuck for too long."""
        return not (self._traffic.must_arrive and self._clock.now_s() > self._progress_s + DEAD_S)

    def _watch_progress(self, now_s: float) -> None:
        self._fruitless_cycles += 1
        if self._fruitless_cycles > DEAD_CYCLES and not self.finished and not self.is_alive:
            self.failure = (
                f"the link is dead: nothing has arrived for {now_s - self._progress_s:.0f} s; "
                "raise the senders' tx_gain_db, or look for the cause with `ris-testbed doctor`"
            )

    def _constellation(self, now_s: float) -> list[list[float]] | None:
        if not self._newest or now_s < self._drawn_s + CONSTELLATION_S:
            return None
        self._drawn_s = now_s
        points = self._newest.symbols.ravel()[:CONSTELLATION_POINTS].astype(complex)
        return np.column_stack([points.real, points.imag]).round(3).tolist()
