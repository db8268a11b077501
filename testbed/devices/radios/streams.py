"""The host's end of a radio's two streams: a queue and a thread for each, so that their user never waits for samples.

A driver gives each a function that moves one block and may block, and a function that stops the radio's side.
"""

import math
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from testbed.devices.radios.radio import RadioError

# How much a radio is asked to queue. What it holds to send is delay that the host cannot see, so that is little more
# than a writer stays ahead. A deep receive queue delays nothing, and outlasts a pause of the host.
SEND_QUEUE_S, RECEIVE_QUEUE_S = 0.032, 0.128
UNREAD_S = 1.0  # received samples that are older are dropped, so that memory stays flat
FEWEST_BLOCKS = 4
MAX_BLOCK_SAMPLES = 2**20
POLL_S = 0.1  # between two readings of a radio's flags


def check_block(block_samples: int) -> int:
    if not 0 < block_samples <= MAX_BLOCK_SAMPLES or block_samples % 2:
        raise ValueError(f"a block has an even number of samples, at most {MAX_BLOCK_SAMPLES}, not {block_samples}")
    return int(block_samples)


def checked_parts(samples: np.ndarray) -> np.ndarray:
    """I and Q in turn, as float32, of samples that a DAC can take."""
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if np.ndim(samples) != 1 or not np.abs(parts).max(initial=0) <= 1:
        raise ValueError(
            "give one row of samples, with I and Q between -1 and 1; beyond that the DAC would wrap around"
        )
    return parts


class Stream:
    """What the two directions share. `release` is called with the stream when its user closes it."""

    def __init__(self, name: str, release: Callable[["Stream"], None]) -> None:
        self._name, self._release = name, release
        self.flags = 0
        """Underflows or overflows, which the driver counts up."""
        self.failure: str | None = None
        self._stopped = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=f"stream of {name}", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """It never raises. A radio that is out of reach runs out of samples, and says so when it is closed itself."""
        if not self._stopped:
            self.stop()
            with suppress(RadioError):
                self._release(self)

    def stop(self, failure: str | None = None) -> None:
        """For the driver: no further block is moved. With a `failure`, the user's next call raises it."""
        with self._changed:
            self.failure = self.failure or failure
            self._stopped = True
            self._changed.notify()

    def join(self) -> None:
        """For the driver, after `stop`: waits for the block that was being moved."""
        self._thread.join()

    def check(self) -> None:
        """Raises what ended it, if anything has."""
        if self.failure:
            raise RadioError(self.failure)
        if self._stopped:
            raise ValueError("the stream has been closed")

    def _run(self) -> None:
        try:
            while not self._stopped:
                self._move_block()
        except RadioError as error:
            self.failure = self.failure or str(error)
        except Exception as error:  # whatever ends this thread must reach the stream's user
            self.failure = self.failure or f"{self._name} stopped streaming ({error}); check its cable and power"

    def _move_block(self) -> None:
        raise NotImplementedError


class Sending(Stream):
    """An `Outgoing`. `push` gets whole blocks as complex64, and returns once the radio has accepted them."""

    def __init__(
        self,
        name: str,
        block_samples: int,
        push: Callable[[np.ndarray], None],
        release: Callable[[Stream], None],
        turn_up: Callable[[], None],
        most_blocks: int = 1,
    ) -> None:
        """`push` gets up to `most_blocks` at once."""
        self._block_samples, self._push, self._most_blocks = block_samples, push, most_blocks
        self._turn_up = turn_up
        self.forwarded_samples = 0
        """For a driver that only hands blocks on: those that still wait for the radio there."""
        self._partial = np.zeros(0, np.complex64)
        self._waiting: deque[np.ndarray] = deque()
        self.begun = False
        """Whether the radio has had a block. Until then it is idle, which is no underflow."""
        super().__init__(name, release)

    def write(self, samples: np.ndarray) -> None:
        self.check()
        joined = np.concatenate([self._partial, checked_parts(samples).view(np.complex64)])
        whole = len(joined) - len(joined) % self._block_samples
        self._partial = joined[whole:]
        if whole:
            with self._changed:
                self._waiting.extend(joined[:whole].reshape(-1, self._block_samples))
                self._changed.notify()

    def unmute(self) -> None:
        self.check()
        self._turn_up()

    def backlog_samples(self) -> int:
        self.check()
        return len(self._waiting) * self._block_samples + len(self._partial) + self.forwarded_samples

    def underflows(self) -> int:
        self.check()
        return self.flags

    def _move_block(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._stopped)
            blocks = list(islice(self._waiting, self._most_blocks))
        if not self._stopped:
            self._push(np.concatenate(blocks))
            for _ in blocks:
                self._waiting.popleft()
            self.begun = True


class Looping(Stream):
    """Pushes the same samples again and again, for a radio that has no cyclic buffer."""

    def __init__(self, name: str, samples: np.ndarray, block_samples: int, push: Callable[[np.ndarray], None]) -> None:
        self.samples, self._block_samples, self._push = samples, block_samples, push
        self._ring = np.tile(samples, block_samples // len(samples) + 2)
        self._place = 0
        self._move_block()
        super().__init__(name, lambda stream: None)

    def _move_block(self) -> None:
        self._push(self._ring[self._place : self._place + self._block_samples])
        self._place = (self._place + self._block_samples) % len(self.samples)


class Listening(Stream):
    """An `Incoming`. `pull` returns the next samples as complex64, or soon an empty array. None is a gap."""

    def __init__(
        self, name: str, rate_hz: float, pull: Callable[[], np.ndarray | None], release: Callable[[Stream], None]
    ) -> None:
        self._pull, self._most_samples = pull, math.ceil(UNREAD_S * rate_hz)
        self._unread: deque[np.ndarray] = deque()
        self._unread_samples = self._drops = 0
        self._dropping = False
        super().__init__(name, release)

    def read(self) -> np.ndarray:
        self.check()
        with self._changed:
            blocks, self._unread = self._unread, deque()
            self._unread_samples = 0
            self._dropping = False
        return np.concatenate(blocks) if blocks else np.zeros(0, np.complex64)

    def overflows(self) -> int:
        self.check()
        return self.flags + self._drops

    def _move_block(self) -> None:
        block = self._pull()
        if block is None:
            self.flags += 1
            return
        if not len(block):
            return
        with self._changed:
            while self._unread_samples > self._most_samples:
                self._unread_samples -= len(self._unread.popleft())
                self._drops += not self._dropping
                self._dropping = True
            self._unread.append(block)
            self._unread_samples += len(block)
