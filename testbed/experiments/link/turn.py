"""One sender's turn on the air, at the level of frames."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.modem import Frame, FrameReceiver
from testbed.bench.topology import Link
from testbed.experiments.link.air import Air
from testbed.lab.parts import Parts

# The AGC's limits are for pilots, whose peaks are low. At this share, a frame's peak is loud just before it clips.
PEAK_AS_PILOTS = 0.75
OVERDUE_S = 0.008  # by the frames before it, a frame that is later than a stalled USB call is lost
FIRST_OVERDUE_S = 0.2  # with none to go by, which leaves time for a network and a busy host
MOST_FED_S = 0.006  # at once: a host that is catching up must also write and choose schemes in between
MOST_IN_FLIGHT = 1024  # a second of frames. Older ones are lost


@dataclass(frozen=True, eq=False)
class Heard:
    link: Link
    frame: Frame
    time_s: float
    """About when the frame ended, on the bench's clock."""
    computed_s: float
    """How long the host took to find and decode it."""


class Turn:
    """It begins when it is made, on a surface that shows its slot's pattern."""

    def __init__(
        self,
        parts: Parts,
        air: Air,
        links: Sequence[Link],
        matching: np.ndarray | None = None,
        overheard: Mapping[int, Frame] | None = None,
    ) -> None:
        """`matching` is what the frames are sent with, and `overheard` holds earlier copies to combine, by number."""
        settings = parts.settings
        self.links = links
        self._air = air
        self._clock = parts.clock
        self._rate_hz = settings.waveform.sample_rate_hz
        self._matching = matching
        self._overheard = overheard or {}
        self._radios = parts.acquirer.radios.receivers
        self._receivers = {}
        for link in links:
            decodes = link.hop and not (link.receiver == "relay" and settings.solver.relay == "amplify")
            self._receivers[link] = FrameReceiver(settings.waveform, self._radios[link.receiver].noise, decodes)
        self._in_flight: deque[tuple[int, int]] = deque(maxlen=MOST_IN_FLIGHT)  # each frame's number and samples
        self._unfed: dict[Link, np.ndarray] = {}
        self._done_s = self._computed_s = 0.0
        self._has_landed = False
        air.begin(links)
        self._read_s = self._clock.now_s()

    @property
    def ahead_s(self) -> float:
        """How long the frames that were sent will go on arriving, from the last that was heard or else by the clock."""
        return self._done_s - self._clock.now_s()

    @property
    def behind_s(self) -> float:
        """How much has been read, and is still to be demodulated."""
        return max(map(len, self._unfed.values()), default=0) / self._rate_hz

    def place_now(self, link: Link) -> int:
        """A place in the link's stream that is surely no older than this moment."""
        unread = round((self._clock.now_s() - self._read_s) * self._rate_hz)
        return self._receivers[link].samples_fed + len(self._unfed.get(link, ())) + unread + self._air.latency_samples

    def send(self, number: int, samples: np.ndarray) -> None:
        self._air.write(samples)
        self._in_flight.append((number, len(samples)))
        self._done_s = max(self._done_s, self._clock.now_s()) + len(samples) / self._rate_hz

    def poll(self) -> list[Heard]:
        """The next frames, of which there may be none. With nothing left to demodulate, it lets a little time pass."""
        if not self.behind_s:
            arrived = self._air.read()
            if arrived is None:
                self._in_flight.clear()
                return []
            self._unfed, self._read_s = arrived, self._clock.now_s()
        heard, most = [], round(MOST_FED_S * self._rate_hz)
        for link, samples in self._unfed.items():
            receiver, self._unfed[link] = self._receivers[link], samples[most:]
            now_s = self._read_s - len(self._unfed[link]) / self._rate_hz
            fed_s = self._clock.now_s()
            frames = receiver.feed(samples[:most], lambda number: self._matching, self._overheard.get)
            self._computed_s += self._clock.now_s() - fed_s
            for frame in frames:
                behind = receiver.samples_fed + self._air.latency_samples / 2 - frame.end
                heard.append(Heard(link, frame, now_s - behind / self._rate_hz, self._computed_s / len(frames)))
                self._radios[link.receiver].heard_peak(PEAK_AS_PILOTS * frame.peak, focused=link.hop)
                if link.hop:
                    self._landed(frame.number, now_s)
            self._computed_s *= not frames
        return heard

    def finish(self) -> list[Heard]:
        """Waits for the last frame, or until it is overdue, and mutes."""
        self._air.flush()
        heard = []
        latency_s = self._air.latency_samples / self._rate_hz
        while self._in_flight and self.ahead_s + latency_s > -(OVERDUE_S if self._has_landed else FIRST_OVERDUE_S):
            heard += self.poll()
            while self.behind_s:
                heard += self.poll()
        self._air.end()
        return heard

    def _landed(self, number: int, now_s: float) -> None:
        if any(sent == number for sent, _ in self._in_flight):
            while self._in_flight.popleft()[0] != number:
                pass
            self._has_landed = True
            self._done_s = now_s + sum(samples for _, samples in self._in_flight) / self._rate_hz
