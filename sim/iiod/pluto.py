"""One virtual Pluto: its settings and its two sample streams, joined to a radio of the simulated world."""

import errno
import threading
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from sim.frontend import FULL_SCALE, MUTED_DB
from sim.iiod import settings as keys
from sim.iiod.description import describe
from sim.iiod.settings import ADC, DAC, Key, Settings, refusal
from sim.world import World

SAMPLE_BYTES = 4
MAX_BLOCK_BYTES = 16 * 2**20
DEFAULT_BLOCKS = 4
LINGERING_SAMPLES = 96  # of the block before, still in the FPGA's FIFO when a capture starts after a gap
BUSY_RETRY_S = 0.05
AGC_RMS = 0.2 * FULL_SCALE


@dataclass(eq=False)
class Stream:
    """One open buffer."""

    device: str
    count: int
    cyclic: bool
    starts_s: deque[float] = field(default_factory=deque)
    """When each queued receive block begins to fill."""
    filled_s: float = 0.0
    """When the last queued block is full."""
    used: bool = False


class VirtualPluto:
    """It refuses with OSError what a Pluto refuses. Every client's thread may call it."""

    def __init__(self, world: World, role: str, serial: str, ad9364: bool = False) -> None:
        self.world, self.serial = world, serial
        self.description = describe(serial, "ad9364" if ad9364 else "ad9363a")
        self._role, self._frontend = role, world.radios[role]
        self._lo_range_hz = keys.AD9364_LO_HZ if ad9364 else keys.STOCK_LO_HZ
        self._changed = threading.Condition()
        self.power_on()

    def power_on(self) -> None:
        with self._changed:
            self.settings = Settings(self._lo_range_hz)
            self._blocks = {ADC: DEFAULT_BLOCKS, DAC: DEFAULT_BLOCKS}
            self._streams: dict[str, Stream] = {}
            self._lingering = np.zeros(LINGERING_SAMPLES, np.complex64)
            self._play(None)
            self._apply()

    @property
    def silent(self) -> bool:
        """No samples are repeating, and the carrier's leak is turned all the way down."""
        return self._playing is None and self._frontend.tx_gain_db == MUTED_DB

    def read(self, key: Key) -> str:
        with self._changed:
            return self.settings.read(key)

    def write(self, key: Key, text: str) -> None:
        with self._changed:
            self.settings.write(key, text)
            self._apply()

    def set_blocks(self, device: str, count: int) -> None:
        with self._changed:
            self._await_free(device)
            if not 1 <= count <= 64:
                raise refusal()
            self._blocks[device] = count

    def open(self, device: str, count: int, cyclic: bool) -> Stream:
        """The receiver starts at once to fill every block of the kernel's queue, and then loses what follows."""
        with self._changed:
            self._await_free(device)
            if count <= 0 or count % 2:
                raise refusal()
            if count * SAMPLE_BYTES > MAX_BLOCK_BYTES:
                raise refusal(errno.ENOMEM)
            stream = self._streams[device] = Stream(device, count, cyclic)
            if device == ADC:
                for _ in range(self._blocks[ADC]):
                    self._enqueue(stream)
            return stream

    def close(self, stream: Stream, orderly: bool) -> None:
        """A client that vanishes leaves its samples repeating. Either way the gain stays, so the carrier leaks."""
        with self._changed:
            if self._streams.get(stream.device) is stream:
                del self._streams[stream.device]
                if stream.device == DAC and orderly:
                    self._play(None)
                self._changed.notify_all()

    def push(self, stream: Stream, data: bytes) -> None:
        samples = (np.frombuffer(data, "<i2") >> 4).astype(np.float32).view(np.complex64)  # the DAC's 12 bits
        with self._changed:
            if stream.cyclic and stream.used:
                raise refusal(errno.EBUSY)
            stream.used = True
            self._play(samples)
        if not stream.cyclic:
            self.world.clock.sleep(len(samples) / self._frontend.sample_rate_hz)
            with self._changed:
                self._play(None)

    def refill(self, stream: Stream, timeout_s: float) -> bytes:
        """The oldest queued block. Only now does the one before go back into the queue."""
        clock = self.world.clock
        if stream.used:
            self._enqueue(stream)
        stream.used = True
        start_s = stream.starts_s.popleft()
        full_s = start_s + stream.count / self._frontend.sample_rate_hz
        if full_s - clock.now_s() > timeout_s:
            clock.sleep(timeout_s)
            raise refusal(errno.ETIMEDOUT)
        moved_s = max(full_s, clock.now_s()) + stream.count / self.world.faults.usb_rate_hz
        clock.sleep(full_s - clock.now_s())
        samples = self._receive(start_s, stream.count)
        if not stream.starts_s:
            head = min(stream.count, LINGERING_SAMPLES)
            samples[:head], self._lingering = self._lingering[:head], np.resize(samples[-head:], LINGERING_SAMPLES)
        clock.sleep(moved_s - clock.now_s())
        return samples.view(np.float32).astype("<i2").tobytes()

    def _receive(self, start_s: float, count: int) -> np.ndarray:
        if self.settings.numbers[keys.LOOPBACK] == 1:
            return np.resize(np.zeros(1, np.complex64) if (playing := self._playing) is None else playing, count)
        samples = self.world.receive(self._role, start_s, count)
        with self._changed:
            if self.settings.words[keys.GAIN_MODE] != "manual":
                low, _, high = self.settings.range(keys.RX_GAIN)
                step_db = round(20 * np.log10(AGC_RMS / max(samples.std(), 1)))
                self.settings.numbers[keys.RX_GAIN] = min(max(self._frontend.rx_gain_db + step_db, low), high)
                self._apply()
        return samples

    def _enqueue(self, stream: Stream) -> None:
        stream.starts_s.append(max(self.world.clock.now_s(), stream.filled_s))
        stream.filled_s = stream.starts_s[-1] + stream.count / self._frontend.sample_rate_hz

    def _await_free(self, device: str) -> None:
        if device not in self._blocks:
            raise refusal()
        if not self._changed.wait_for(lambda: device not in self._streams, BUSY_RETRY_S):
            raise refusal(errno.EBUSY)

    def _play(self, samples: np.ndarray | None) -> None:
        self._playing = samples
        self._frontend.load(None if samples is None else samples / FULL_SCALE)

    def _apply(self) -> None:
        numbers, frontend = self.settings.numbers, self._frontend
        frontend.rx_lo_hz, frontend.tx_lo_hz = numbers[keys.RX_LO], numbers[keys.TX_LO]
        frontend.sample_rate_hz = numbers[keys.RATE] / max(self.settings.dividers.values())
        frontend.rx_gain_db = numbers[keys.RX_GAIN]
        tx_gain_db = MUTED_DB if numbers[keys.TX_POWERDOWN] else numbers[keys.TX_GAIN]
        if tx_gain_db != frontend.tx_gain_db:
            frontend.tx_gain_db = tx_gain_db
