"""A simulated radio's two streams: what the Pluto driver's threads would have done, worked out when it is asked for."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from sim.clock import SimClock
from sim.dma import ReceiveQueue, SendQueue
from sim.frontend import FULL_SCALE, twelve_bits
from sim.usb import UsbLink
from sim.world import World

# As in the Pluto driver: how much the radio's queues and the host's hold, and how often a flag is read.
SEND_QUEUE_S, RECEIVE_QUEUE_S, UNREAD_S = 0.032, 0.128, 1.0
FEWEST_BLOCKS, MOST_BLOCKS = 4, 64
POLL_S = 0.1


class Pump:
    """Moves the blocks of one radio's open streams over its link, in the order in which they become ready."""

    def __init__(
        self, world: World, role: str, clock: SimClock, round_trip_s: Callable[[], float], lost: Callable[[], OSError]
    ) -> None:
        self.world, self.role, self.clock, self.round_trip_s, self.lost = world, role, clock, round_trip_s, lost
        self.frontend = world.radios[role]
        self.usb: UsbLink = world.usb[role]
        self.streams: list[_Stream] = []
        world.feeders.append(self.catch_up)

    def catch_up(self) -> None:
        now_s = self.clock.now_s()
        while self.streams:
            stream = min(self.streams, key=_Stream.next_s)
            if stream.next_s() > now_s:
                return
            stream.step()


class _Stream:
    _queue: SendQueue | ReceiveQueue

    def __init__(self, pump: Pump, block_samples: int, release: Callable[[], None]) -> None:
        self._pump, self._block_samples, self._release = pump, block_samples, release
        self._breaks_s = pump.usb.breaks_s(pump.clock.now_s())
        self._ready_s = math.inf
        """When the next block can begin to cross the link."""
        self._poll_s = math.inf
        self._flags = 0
        pump.streams.append(self)

    @property
    def is_open(self) -> bool:
        return self in self._pump.streams

    def next_s(self) -> float:
        time_s = min(self._ready_s, self._poll_s)
        return time_s if time_s < self._breaks_s else math.inf

    def step(self) -> None:
        if self._ready_s < self._poll_s:
            self._move_block()
        else:
            self._flags += int(self._queue.flagged(self._poll_s))
            self._watch_flag(self._poll_s)

    def close(self) -> None:
        if self.is_open:
            with self._pump.clock.paused():
                self._pump.catch_up()
                self._pump.streams.remove(self)
                self._release()

    def _move_block(self) -> None:
        raise NotImplementedError

    def _watch_flag(self, time_s: float) -> None:
        self._queue.clear_flag(time_s)
        self._poll_s = time_s + POLL_S

    def _blocks_in(self, seconds: float) -> int:
        blocks = math.ceil(seconds * self._pump.frontend.sample_rate_hz / self._block_samples)
        return min(max(blocks, FEWEST_BLOCKS), MOST_BLOCKS)

    def _catch_up(self) -> float:
        """Returns the time. Call it with the clock paused."""
        now_s = self._pump.clock.now_s()
        if now_s >= self._breaks_s:
            raise self._pump.lost()
        if not self.is_open:
            raise ValueError("the stream has been closed")
        self._pump.catch_up()
        return now_s


class SimOutgoing(_Stream):
    _queue: SendQueue

    def __init__(
        self, pump: Pump, block_samples: int, release: Callable[[], None], turn_up: Callable[[], None]
    ) -> None:
        super().__init__(pump, block_samples, release)
        self._turn_up = turn_up
        self._queue = SendQueue(pump.frontend, self._blocks_in(SEND_QUEUE_S), pump.clock.now_s())
        self._partial = np.zeros(0, np.complex64)
        self._waiting: deque[np.ndarray] = deque()
        self._accepted_s = -math.inf
        """When the push of the last block that crossed is answered."""

    def write(self, samples: np.ndarray) -> None:
        """The conversion is the host's work, and is charged."""
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if samples.ndim != 1 or not np.abs(parts).max(initial=0) <= 1:
            raise ValueError("write a row of samples whose I and Q lie between -1 and 1")
        converted = twelve_bits(parts.view(np.complex64) * np.float32(FULL_SCALE)) * np.float32(1 / FULL_SCALE)
        joined = np.concatenate([self._partial, converted])
        whole = len(joined) - len(joined) % self._block_samples
        with self._pump.clock.paused():
            now_s = self._catch_up()
            if whole and not self._waiting:
                self._ready_s = max(now_s, self._accepted_s) + self._pump.round_trip_s()
            self._waiting.extend(joined[:whole].reshape(-1, self._block_samples))
            self._partial = joined[whole:]

    def unmute(self) -> None:
        with self._pump.clock.paused():
            self._catch_up()
            self._turn_up()

    def backlog_samples(self) -> int:
        with self._pump.clock.paused():
            unanswered = self._catch_up() < self._accepted_s
            return (len(self._waiting) + unanswered) * self._block_samples + len(self._partial)

    def underflows(self) -> int:
        with self._pump.clock.paused():
            self._catch_up()
            return self._flags

    def _move_block(self) -> None:
        moved_s = self._pump.usb.move(self._ready_s, self._block_samples)
        self._accepted_s = self._queue.push(moved_s, self._waiting.popleft())
        self._ready_s = self._accepted_s + self._pump.round_trip_s() if self._waiting else math.inf
        if math.isinf(self._poll_s):
            self._watch_flag(moved_s)


class SimIncoming(_Stream):
    _queue: ReceiveQueue

    def __init__(self, pump: Pump, block_samples: int, release: Callable[[], None]) -> None:
        super().__init__(pump, block_samples, release)
        now_s = pump.clock.now_s()
        self._queue = ReceiveQueue(pump.frontend, self._blocks_in(RECEIVE_QUEUE_S), block_samples, now_s)
        self._hear = pump.world.listen(pump.role)
        most_blocks = max(math.ceil(UNREAD_S * pump.frontend.sample_rate_hz / block_samples), FEWEST_BLOCKS)
        self._unread: deque[tuple[float, int]] = deque(maxlen=most_blocks)
        """When each block reaches the host, and its first sample. A full queue drops the oldest."""
        self._dropping = False
        self._request(now_s)
        self._watch_flag(now_s)

    def read(self) -> np.ndarray:
        with self._pump.clock.paused():
            now_s, self._dropping = self._catch_up(), False
            runs: list[list[int]] = []  # the first sample and the end of each stretch without a gap
            while self._unread and self._unread[0][0] <= now_s:
                first = self._unread.popleft()[1]
                if not runs or runs[-1][1] != first:
                    runs.append([first, first])
                runs[-1][1] += self._block_samples
            parts = [self._hear(first, end - first) for first, end in runs]
        return np.concatenate(parts) * np.float32(1 / FULL_SCALE) if parts else np.zeros(0, np.complex64)

    def overflows(self) -> int:
        with self._pump.clock.paused():
            self._catch_up()
            return self._flags

    def _request(self, time_s: float) -> None:
        asked_s = time_s + self._pump.round_trip_s()
        self._first, full_s = self._queue.take(asked_s)
        self._ready_s = max(asked_s, full_s)

    def _move_block(self) -> None:
        moved_s = self._pump.usb.move(self._ready_s, self._block_samples)
        if len(self._unread) == self._unread.maxlen and not self._dropping:
            self._flags += 1
            self._dropping = True
        self._unread.append((moved_s, self._first))
        self._request(moved_s)
