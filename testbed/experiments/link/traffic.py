"""What the link carries: a source of bytes at one end, and their sink at the other."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np


@dataclass
class Counts:
    """What happened to the data since the last cycle's line."""

    delivered_bits: int = 0
    frames: int = 0
    frames_lost: int = 0
    datagrams: int = 0
    datagrams_dropped: int = 0
    underflows: int = 0
    overflows: int = 0
    probed_s: float = 0.0
    latencies_s: list[float] = field(default_factory=list)


class Traffic(Protocol):
    must_arrive: bool
    """Whether a link that delivers nothing is an error, and not just a result."""
    is_live: bool
    """Whether it comes from another program as time passes, so that a simulated bench must not run ahead."""

    def take(self, most: int) -> bytes:
        """The next bytes to send, or none if none are waiting. It never waits."""

    def deliver(self, data: bytes, waited_s: float, counts: Counts) -> None:
        """Hands over the next bytes, which were taken `waited_s` ago, and counts what the user got."""

    @property
    def finished(self) -> bool:
        """Whether everything has arrived, and no more will come."""


class RandomTraffic:
    """Endless random bytes. The receiving end draws the same ones, and counts only what equals them."""

    must_arrive = False
    is_live = False
    finished = False

    def __init__(self, seed: int) -> None:
        self._sent = np.random.default_rng([seed, 5])
        self._expected = np.random.default_rng([seed, 5])

    def take(self, most: int) -> bytes:
        return _draw(self._sent, most)

    def deliver(self, data: bytes, waited_s: float, counts: Counts) -> None:
        if data != _draw(self._expected, len(data)):
            raise RuntimeError("the link delivered other bytes than were sent")
        counts.delivered_bits += 8 * len(data)
        if data:
            counts.latencies_s.append(waited_s)


def _draw(rng: np.random.Generator, count: int) -> bytes:
    """One draw for each byte, so that the stream is the same however it is cut."""
    return rng.bit_generator.random_raw(count).astype(np.uint8).tobytes()
