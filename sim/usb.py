"""The cable between one radio and its host."""

import math
import threading

import numpy as np

from sim.faults import Faults

# A request for a block never reaches the transceiver chip. misko/spf measured 0.5 ms for the least round trip to a
# Pluto, and 0.94 ms for reading a gain.
BLOCK_CALL_SHARE = 0.5


class UsbLink:
    """It moves one block at a time, so the two directions share its rate. Faults count from `origin_s`."""

    def __init__(self, role: str, faults: Faults, origin_s: float, rng: np.random.Generator) -> None:
        self._faults, self._rng = faults, rng
        self._outages_s = sorted(
            (origin_s + start_s, origin_s + start_s + length_s)
            for name, start_s, length_s in faults.radio_outages
            if name == role
        )
        self._free_s = -math.inf
        self._stall_s = origin_s + self._until_stall_s()
        self._lock = threading.Lock()

    def move(self, ready_s: float, count: int) -> float:
        """When `count` samples, which are ready at `ready_s`, have crossed."""
        with self._lock:
            begin_s = max(ready_s, self._free_s)
            while self._stall_s <= begin_s:
                resumed_s = self._stall_s + self._faults.usb_stall_ms / 1e3
                begin_s = max(begin_s, resumed_s)
                self._stall_s = resumed_s + self._until_stall_s()
            self._free_s = begin_s + count / self._faults.usb_rate_hz
            return self._free_s

    def breaks_s(self, connected_s: float) -> float:
        """When a connection that was made at `connected_s` breaks. That is no later if the radio was away then."""
        return next((start_s for start_s, end_s in self._outages_s if end_s > connected_s), math.inf)

    def is_away(self, time_s: float) -> bool:
        return self.breaks_s(time_s) <= time_s

    def _until_stall_s(self) -> float:
        rate = self._faults.usb_stalls_per_s
        return self._rng.exponential(1 / rate) if rate else math.inf
