"""A simulated radio behind the loop's radio protocol, with modelled time for every call."""

from collections.abc import Callable

import numpy as np

from sim.clock import SimClock
from sim.frontend import FULL_SCALE, MUTED_DB
from sim.world import World

RX_GAIN_RANGE_DB = (-3, 71)
# The round trips and samples that the Pluto driver really spends.
UPLOAD_CALLS, RESIZE_CALLS, HEAD_SAMPLES, SURPLUS_S = 9, 3, 256, 1e-3
JITTER = 0.1  # the mean of each call's extra, exponential latency, as a share of the stated one
STALL_CALLS = 7  # what a stalled call takes on top: round trips of 8 ms are reported in misko/plutosdr-fw's notes


class SimRadio:
    """Calls to one radio take turns, as on the driver's one connection: each waits for a capture still in flight."""

    def __init__(self, world: World, role: str, tx_gain_db: float, clock: SimClock, rng: np.random.Generator) -> None:
        self._world, self._role, self._clock, self._rng = world, role, clock, rng
        self._frontend = world.radios[role]
        self._stall_rng = rng.spawn(1)[0]
        self._tx_gain_db = tx_gain_db
        self._buffer_samples = 0
        self._busy_until_s = clock.now_s()
        self._loaded: np.ndarray | None = None

    def transmit(self, samples: np.ndarray) -> None:
        with self._clock.paused():
            if samples is not self._loaded:
                self._call(self._latency_s(UPLOAD_CALLS) + len(samples) / self._world.faults.usb_rate_hz)
                self._frontend.load(samples)
                self._loaded = samples
            self._set_tx_gain(self._tx_gain_db)

    def mute(self) -> None:
        with self._clock.paused():
            self._set_tx_gain(MUTED_DB)

    def set_tx_gain(self, gain_db: float) -> None:
        self._call(self._latency_s())  # the driver asks for the range
        self._tx_gain_db = gain_db

    def set_rx_gain(self, gain_db: float) -> float:
        self._call(self._latency_s(2))  # write, read back
        self._frontend.rx_gain_db = float(np.clip(round(gain_db), *RX_GAIN_RANGE_DB))
        return self._frontend.rx_gain_db

    def capture(self, count: int) -> Callable[[], np.ndarray]:
        rate_hz = self._frontend.sample_rate_hz
        resized = not 0 <= self._buffer_samples - HEAD_SAMPLES - count <= SURPLUS_S * rate_hz
        if resized:
            self._buffer_samples = HEAD_SAMPLES + count
        begin_s = max(self._clock.now_s(), self._busy_until_s) + self._latency_s(1 + RESIZE_CALLS * resized)
        start_s = begin_s + HEAD_SAMPLES / rate_hz
        ready_s = begin_s + self._buffer_samples * (1 / rate_hz + 1 / self._world.faults.usb_rate_hz)
        self._busy_until_s, gain_db = ready_s, self._frontend.rx_gain_db

        def finish() -> np.ndarray:
            with self._clock.paused():
                self._clock.sleep(ready_s - self._clock.now_s())
                latest_db, self._frontend.rx_gain_db = self._frontend.rx_gain_db, gain_db  # it may have changed since
                samples = self._world.receive(self._role, start_s, count)
                self._frontend.rx_gain_db = latest_db
            return samples / np.float32(FULL_SCALE)

        return finish

    def close(self) -> None:
        self.mute()

    def _set_tx_gain(self, gain_db: float) -> None:
        self._call(self._latency_s())
        self._frontend.tx_gain_db = gain_db

    def _call(self, duration_s: float) -> None:
        self._clock.sleep(max(self._busy_until_s - self._clock.now_s(), 0) + duration_s)
        self._busy_until_s = self._clock.now_s()

    def _latency_s(self, calls: int = 1) -> float:
        faults = self._world.faults
        stalls = self._stall_rng.binomial(calls, faults.radio_stall_share)
        return faults.radio_call_ms * 1e-3 * (calls + self._rng.gamma(calls, JITTER) + STALL_CALLS * stalls)
