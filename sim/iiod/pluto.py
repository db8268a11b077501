"""One virtual Pluto: its settings and its two sample streams, joined to a radio of the simulated world."""

import errno
import threading
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from sim.frontend import FULL_SCALE, MUTED_DB
from sim.iiod import settings as keys
from sim.iiod.description import describe
from sim.iiod.settings import ADC, DAC, Key, Settings, Variant, refusal
from sim.world import World

SAMPLE_BYTES = 4
MAX_BLOCK_BYTES = 16 * 2**20
DEFAULT_BLOCKS = 4
LINGERING_SAMPLES = 96  # of the block before, still in the FPGA's FIFO when a capture starts after a gap
BUSY_RETRY_S = 0.05
LONGEST_WAIT_S = 60.0  # for a block that never comes, even if the client asked for no timeout
AGC_RMS = 0.2 * FULL_SCALE
DC_CALIBRATION_SPAN_HZ = 100e6  # how far from its carrier the RF DC calibration holds, by Analog Devices' UG-570
WORST_DC = 0.7  # of full scale, uncalibrated, at the highest gain: reported of this chip in Ettus's UHD issue 892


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

    def __init__(self, world: World, role: str, serial: str, ad9364: bool = False, **quirks: bool) -> None:
        """`quirks` are the other fields of `Variant`."""
        self.world, self.serial, self._variant = world, serial, Variant(ad9364, **quirks)
        self.description = describe(serial, self._variant)
        self._role, self._frontend = role, world.radios[role]
        self._changed = threading.Condition()
        self.power_on()

    def power_on(self) -> None:
        with self._changed:
            self.settings = Settings(self._variant)
            self._blocks = {ADC: DEFAULT_BLOCKS, DAC: DEFAULT_BLOCKS}
            self._streams: set[Stream] = set()
            self._lingering = np.zeros(LINGERING_SAMPLES, np.complex64)
            self._play(None)
            self._apply()

    @property
    def silent(self) -> bool:
        """No samples are repeating, and the carrier's leak is turned all the way down."""
        second_db = self.settings.numbers[keys.TX2_GAIN] if self._variant.two_channels else MUTED_DB
        return self._playing is None and self._frontend.tx_gain_db == second_db == MUTED_DB

    def read(self, key: Key) -> str:
        with self._changed:
            return self.settings.read(key)

    def write(self, key: Key, text: str) -> None:
        with self._changed:
            self.settings.write(key, text)
            self._apply()

    def set_blocks(self, device: str, count: int) -> None:
        """With a buffer open it changes nothing and yet succeeds, as in iiod 0.23 to 0.26."""
        with self._changed:
            if device not in self._blocks or not 1 <= count <= 64:
                raise refusal()
            if not any(stream.device == device for stream in self._streams):
                self._blocks[device] = count

    def open(self, device: str, count: int, cyclic: bool) -> Stream:
        """The receiver starts at once to fill every block of the kernel's queue, and then loses what follows.

        Clients share a device without complaint, unless one of their buffers is cyclic.
        """

        def is_free() -> bool:
            return not any(other.device == device and (cyclic or other.cyclic) for other in self._streams)

        with self._changed:
            if device not in self._blocks:
                raise refusal()
            if not self._changed.wait_for(is_free, BUSY_RETRY_S):
                raise refusal(errno.EBUSY)
            if count <= 0 or count % 2:
                raise refusal()
            if count * SAMPLE_BYTES > MAX_BLOCK_BYTES:
                raise refusal(errno.ENOMEM)
            stream = Stream(device, count, cyclic)
            self._streams.add(stream)
            if device == ADC:
                for _ in range(self._blocks[ADC]):
                    self._enqueue(stream)
            return stream

    def close(self, stream: Stream, orderly: bool) -> None:
        """A client that vanishes leaves its samples repeating. Either way the gain stays, so the carrier leaks."""
        with self._changed:
            if stream in self._streams:
                self._streams.remove(stream)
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
        if full_s - clock.now_s() > timeout_s or not self.settings.rx_gate_is_open:
            clock.sleep(min(timeout_s, LONGEST_WAIT_S))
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
        if keys.INJECTED_AT_RECEIVER in (self.settings.numbers[test] for test in (keys.BIST_TONE, keys.BIST_PRBS)):
            return np.resize(np.array([1, 1j, -1, -1j], np.complex64) * (FULL_SCALE - 1), count)
        samples = self._with_stale_dc(self.world.receive(self._role, start_s, count))
        with self._changed:
            if self.settings.words[keys.GAIN_MODE] != "manual":
                low, _, high = self.settings.range(keys.RX_GAIN)
                step_db = round(20 * np.log10(AGC_RMS / max(samples.std(), 1)))
                self.settings.numbers[keys.RX_GAIN] = min(max(self._frontend.rx_gain_db + step_db, low), high)
                self._apply()
        return samples

    def _with_stale_dc(self, samples: np.ndarray) -> np.ndarray:
        """The offset that is left when the RF DC calibration ran at another carrier. It grows with the gain."""
        settings = self.settings
        if abs(settings.numbers[keys.RX_LO] - settings.dc_calibrated_hz) <= DC_CALIBRATION_SPAN_HZ:
            return samples
        below_top_db = settings.range(keys.RX_GAIN).high - settings.numbers[keys.RX_GAIN]
        shifted = (samples + round(WORST_DC * FULL_SCALE * 10 ** (-below_top_db / 20))).astype(np.complex64)
        return np.minimum(shifted.view(np.float32), FULL_SCALE - 1).view(np.complex64)

    def _enqueue(self, stream: Stream) -> None:
        stream.starts_s.append(max(self.world.clock.now_s(), stream.filled_s))
        stream.filled_s = stream.starts_s[-1] + stream.count / self._frontend.sample_rate_hz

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
