"""What every virtual board has."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from firmware_iface.clock import Clock
from firmware_iface.driver import Geometry

OnLatch = Callable[[np.ndarray, float | None], None]
"""Takes (P, M) states and a dwell in seconds: one still pattern and None, or one period of a repeating sweep."""


class Twin(ABC):
    """A board's firmware. Its working time passes on the clock, and its patterns are in chain order."""

    boot_s = 1.0  # an Arduino's bootloader
    serial = 0

    def __init__(self, geometry: Geometry, clock: Clock, on_latch: OnLatch) -> None:
        self.geometry, self._clock, self._on_latch = geometry, clock, on_latch
        self.deaf_until_s = -np.inf
        self._reset()

    def receive(self, data: bytes) -> bytes:
        """The bytes that the board sends in answer."""
        return self._receive(data) if self._clock.now_s() >= self.deaf_until_s else b""

    def reboot(self) -> bytes:
        """Lose everything. Returns what the board prints once it is up again."""
        self.deaf_until_s = self._clock.now_s() + self.boot_s
        self._reset()
        self._latch(np.zeros(self.geometry.elements, int))
        return b""

    def _latch(self, pattern: np.ndarray) -> None:
        self._on_latch(pattern[None], None)

    @abstractmethod
    def _reset(self) -> None: ...

    @abstractmethod
    def _receive(self, data: bytes) -> bytes: ...
