"""A simulated radio behind the loop's radio protocol, with modelled time for every call."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sim.clock import SimClock
from sim.frontend import FULL_SCALE, MUTED_DB
from sim.streams import Pump, SimIncoming, SimOutgoing
from sim.usb import BLOCK_CALL_SHARE
from sim.world import World

RX_GAIN_RANGE_DB = (-3, 71)
# The round trips and samples that the Pluto driver really spends.
UPLOAD_CALLS, RESIZE_CALLS, HEAD_SAMPLES, SURPLUS_S = 9, 3, 256, 1e-3
CONNECT_CALLS, CONVERGE_S = 79, 0.05
JITTER = 0.1  # the mean of each call's extra, exponential latency, as a share of the stated one
STALL_CALLS = 7  # what a stalled call takes on top: round trips of 8 ms are reported in misko/plutosdr-fw's notes


class SimRadio:
    """Calls to one radio take turns, as on the driver's one connection: each waits for a capture still in flight.

    While the radio is away, a call raises `error`.
    """

    def __init__(
        self,
        world: World,
        role: str,
        tx_gain_db: float,
        clock: SimClock,
        rng: np.random.Generator,
        error: type[OSError] = OSError,
        stream_limit_hz: float | None = None,
    ) -> None:
        self._world, self._role, self._clock, self._rng, self._error = world, role, clock, rng, error
        self._frontend = world.radios[role]
        self._stall_rng = rng.spawn(1)[0]
        self._tx_gain_db = tx_gain_db
        self._limit_hz = world.faults.usb_rate_hz if stream_limit_hz is None else stream_limit_hz
        self._buffer_samples = 0
        self._busy_until_s = clock.now_s()
        self._breaks_s = world.usb[role].breaks_s(clock.now_s())
        self._loaded: np.ndarray | None = None
        self._pump = Pump(world, role, clock, self._block_round_trip_s, self._lost)
        self._outgoing: SimOutgoing | None = None
        self._incoming: SimIncoming | None = None

    def transmit(self, samples: np.ndarray) -> None:
        if self._outgoing:
            raise self._error(f"the {self._role} radio is sending a stream; close that first")
        with self._clock.paused():
            self._connect()
            if samples is not self._loaded:
                self._call(self._latency_s(UPLOAD_CALLS) + len(samples) / self._world.faults.usb_rate_hz)
                self._frontend.load(samples)
                self._loaded = samples
            self._turn_up()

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
        if self._incoming:
            raise self._error(f"the {self._role} radio is listening to a stream; close that first")
        self._connect()
        rate_hz = self._frontend.sample_rate_hz
        resized = not 0 <= self._buffer_samples - HEAD_SAMPLES - count <= SURPLUS_S * rate_hz
        if resized:
            self._buffer_samples = HEAD_SAMPLES + count
        begin_s = max(self._clock.now_s(), self._busy_until_s) + self._latency_s(1 + RESIZE_CALLS * resized)
        start_s = begin_s + HEAD_SAMPLES / rate_hz
        ready_s = begin_s + self._buffer_samples * (1 / rate_hz + 1 / self._world.faults.usb_rate_hz)
        self._busy_until_s, gain_db = ready_s, self._frontend.rx_gain_db
        breaks_s = self._breaks_s

        def finish() -> np.ndarray:
            with self._clock.paused():
                self._clock.sleep(ready_s - self._clock.now_s())
                if ready_s >= breaks_s:
                    raise self._lost()
                samples = self._world.receive(self._role, start_s, count, gain_db)
            return samples / np.float32(FULL_SCALE)

        return finish

    def stream_limit_hz(self) -> float:
        return self._limit_hz

    def start_sending(self, block_samples: int) -> SimOutgoing:
        _check_block(block_samples)
        if self._outgoing:
            self._outgoing.close()
        with self._clock.paused():
            self._call(self._latency_s(UPLOAD_CALLS))
            self._frontend.load(None)
            self._loaded = None
            self._turn_up()
            self._outgoing = SimOutgoing(self._pump, block_samples, self._stop_sending, self._turn_up)
        return self._outgoing

    def start_listening(self, block_samples: int) -> SimIncoming:
        _check_block(block_samples)
        if self._incoming:
            self._incoming.close()
        with self._clock.paused():
            self._call(self._latency_s(1 + RESIZE_CALLS))  # the count of blocks, and a new buffer
            self._buffer_samples = 0
            self._incoming = SimIncoming(self._pump, block_samples, self._stop_listening)
        return self._incoming

    def close(self) -> None:
        for stream in (self._outgoing, self._incoming):
            if stream:
                stream.close()
        try:
            self.mute()
        except OSError:
            if self._frontend.tx_gain_db != MUTED_DB:
                raise self._error(
                    f"the {self._role} radio could not be muted and may still be transmitting; cut its power"
                ) from None

    def _stop_sending(self) -> None:
        """Closing a stream of a radio that is away is no error: its samples run out, and it reconnects muted."""
        self._outgoing = None
        with suppress(OSError):
            self.mute()
            self._call(self._latency_s())
            self._frontend.load(None)

    def _stop_listening(self) -> None:
        self._incoming = None
        with suppress(OSError):
            self._call(self._latency_s(2))  # the buffer, and the count of blocks

    def _turn_up(self) -> None:
        self._set_tx_gain(self._tx_gain_db)

    def _set_tx_gain(self, gain_db: float) -> None:
        self._call(self._latency_s())
        self._frontend.tx_gain_db = gain_db

    def _call(self, duration_s: float) -> None:
        self._connect()
        self._clock.sleep(max(self._busy_until_s - self._clock.now_s(), 0) + duration_s)
        self._busy_until_s = self._clock.now_s()

    def _connect(self) -> None:
        """After an outage the driver sets the radio up again, muted and with no buffers."""
        now_s = self._clock.now_s()
        if now_s < self._breaks_s:
            return
        if self._pump.usb.is_away(now_s):
            self._clock.sleep(self._latency_s())
            raise self._lost()
        self._breaks_s = self._pump.usb.breaks_s(now_s)
        self._frontend.tx_gain_db = MUTED_DB
        self._frontend.load(None)
        self._loaded = None
        self._buffer_samples = 0
        self._clock.sleep(self._latency_s(CONNECT_CALLS) + CONVERGE_S)

    def _lost(self) -> OSError:
        return self._error(f"the {self._role} radio stopped answering, as faults.radio_outages has it")

    def _block_round_trip_s(self) -> float:
        return BLOCK_CALL_SHARE * self._latency_s()

    def _latency_s(self, calls: int = 1) -> float:
        faults = self._world.faults
        stalls = self._stall_rng.binomial(calls, faults.radio_stall_share)
        return faults.radio_call_ms * 1e-3 * (calls + self._rng.gamma(calls, JITTER) + STALL_CALLS * stalls)


def _check_block(block_samples: int) -> None:
    if block_samples <= 0 or block_samples % 2:
        raise ValueError(f"a block has an even number of samples, not {block_samples}")
