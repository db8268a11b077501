"""The USB serial line to a virtual board: its delays, and its faults."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from firmware_iface.clock import Clock
from firmware_iface.link import BITS_PER_BYTE
from sim.boards.twin import Twin

USB_LATENCY_S = 0.001
"""Each way: one USB frame. So an exchange costs 2 ms beyond its bytes and the firmware's time."""


@dataclass(frozen=True)
class Faults:
    """The chance of each fault per byte, in either direction; of a reboot, per write."""

    rng: np.random.Generator
    drop: float = 0.0
    flip: float = 0.0
    double: float = 0.0
    delay: float = 0.0
    reboot: float = 0.0
    max_delay_s: float = 0.4

    def damage(self, data: bytes) -> list[tuple[float, bytes]]:
        """What is left of `data`, in pieces, each with the extra time before it."""
        chances = np.array([self.drop, self.flip, self.double, self.delay])
        drop, flip, double, delay = self.rng.random((4, len(data))) < chances[:, None]
        values = np.frombuffer(data, np.uint8) ^ (flip << self.rng.integers(8, size=len(data))).astype(np.uint8)
        copies, cuts = ~drop * (1 + double), np.flatnonzero(delay).tolist()
        return [
            (
                self.rng.uniform(0, self.max_delay_s) if index else 0.0,
                values[start:end].repeat(copies[start:end]).tobytes(),
            )
            for index, (start, end) in enumerate(zip([0, *cuts], [*cuts, len(data)], strict=True))
        ]


class Line:
    """Bytes keep their order in each direction, so a delayed byte holds up all behind it.

    A USB bridge with a `flush_s` holds each reply until its timer, which runs freely, next ticks: every 4.096 ms on
    a genuine Arduino Uno, and every 16 ms on an FTDI that is not in low-latency mode.
    """

    def __init__(self, twin: Twin, baud: int, clock: Clock, faults: Faults | None = None, flush_s: float = 0.0) -> None:
        self.twin, self.baud, self.clock, self.faults, self.flush_s = twin, baud, clock, faults, flush_s
        self.to_board: deque[tuple[float, bytes]] = deque()
        self._to_host: deque[tuple[float, bytes]] = deque()

    def write(self, data: bytes, right_baud: bool = True) -> None:
        """Returns once the board has handled the bytes, unless a fault delays them."""
        if self.faults and self.faults.rng.random() < self.faults.reboot:
            self.reboot()
        self.clock.sleep(self._enqueue(self.to_board, data if right_baud else b"\xff" * len(data)))
        self.deliver()

    def read(self) -> bytes:
        """The bytes that have reached the host by now."""
        self.deliver()
        data = b""
        while self._is_due(self._to_host):
            data += self._to_host.popleft()[1]
        return data

    def idle_s(self) -> float:
        """The time until something next arrives at either end."""
        next_s = min((queue[0][0] for queue in (self.to_board, self._to_host) if queue), default=math.inf)
        return max(next_s - self.clock.now_s(), 0.0)

    def reboot(self) -> None:
        self._reply(self.twin.reboot())

    def deliver(self) -> None:
        """Hand the board the bytes that have reached it by now."""
        while self._is_due(self.to_board):
            self._reply(self.twin.receive(self.to_board.popleft()[1]))

    def _reply(self, data: bytes) -> None:
        if data:
            self._enqueue(self._to_host, data, max(self.twin.deaf_until_s - self.clock.now_s(), 0.0))

    def _is_due(self, queue: deque[tuple[float, bytes]]) -> bool:
        return bool(queue) and queue[0][0] <= self.clock.now_s() + 1e-9

    def _enqueue(self, queue: deque[tuple[float, bytes]], data: bytes, after_s: float = 0.0) -> float:
        """Returns the time that the bytes take on a free and faultless line."""
        byte_s = BITS_PER_BYTE / self.baud
        arrival_s = max(self.clock.now_s() + after_s + USB_LATENCY_S, queue[-1][0] if queue else -math.inf)
        for delay_s, piece in self.faults.damage(data) if self.faults else [(0.0, data)]:
            arrival_s += delay_s + len(piece) * byte_s
            held_s = -arrival_s % self.flush_s if self.flush_s and queue is self._to_host else 0.0
            queue.append((arrival_s + held_s, piece))
        return USB_LATENCY_S + len(data) * byte_s
