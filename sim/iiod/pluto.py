"""One virtual Pluto: its settings and its two sample streams, joined to a radio of the simulated world."""

import errno
import threading
from dataclasses import dataclass, field
from importlib import import_module

import numpy as np

from sim.dma import ReceiveQueue, SendQueue
from sim.frontend import FULL_SCALE, MUTED_DB
from sim.iiod import settings as keys
from sim.iiod.description import describe
from sim.iiod.settings import ADC, DAC, Key, Settings, Variant, refusal
from sim.usb import BLOCK_CALL_SHARE
from sim.world import PIECE_SAMPLES, Listener, World

SAMPLE_BYTES = 4
MAX_BLOCK_BYTES = 16 * 2**20
DEFAULT_BLOCKS = 4
LINGERING_SAMPLES = 96  # of the block before, still in the FPGA's FIFO when a capture starts after a gap
BUSY_RETRY_S = 0.05
LONGEST_WAIT_S = 60.0  # for a block that never comes, even if the client asked for no timeout
AGC_RMS = 0.2 * FULL_SCALE
DC_CALIBRATION_SPAN_HZ = 100e6  # how far from its carrier the RF DC calibration holds, by Analog Devices' UG-570
WORST_DC = 0.7  # of full scale, uncalibrated, at the highest gain: reported of this chip in Ettus's UHD issue 892
STATUS_REGISTER = 0x80000088
STATUS_BITS = {DAC: 1, ADC: 4}  # underflow and overflow, in up_dac_common.v and up_adc_common.v
MOST_LATE_S = 0.25  # of the simulator's own slowness that is not charged to the link


@dataclass(eq=False)
class Stream:
    """One open buffer."""

    device: str
    count: int
    cyclic: bool
    is_queued: bool
    """Whether it has several blocks, and so can run without gaps."""
    queue: ReceiveQueue | SendQueue | None = None
    used: bool = False
    late_s: float = 0.0
    """How much later than a Pluto the simulator gave the last answer. The link makes up for that."""
    hear: Listener | None = None
    rendered: dict[int, np.ndarray] = field(default_factory=dict)
    """Full blocks that have not been asked for yet, by their first sample."""


class VirtualPluto:
    """It refuses with OSError what a Pluto refuses. Every client's thread may call it."""

    def __init__(self, world: World, role: str, serial: str, ad9364: bool = False, **quirks: bool) -> None:
        """`quirks` are the other fields of `Variant`."""
        self.world, self.serial, self._variant = world, serial, Variant(ad9364, **quirks)
        self.description = describe(serial, self._variant)
        self._role, self._frontend = role, world.radios[role]
        self.usb = world.usb[role]
        import_module("scipy.fft")  # now, or a stream's first block would wait for it
        self._changed = threading.Condition()
        world.feeders.append(self._await_push)
        self.power_on()

    def power_on(self) -> None:
        with self._changed:
            self.settings = Settings(self._variant)
            self._blocks = {ADC: DEFAULT_BLOCKS, DAC: DEFAULT_BLOCKS}
            self._streams: set[Stream] = set()
            self._addresses = {ADC: 0, DAC: 0}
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
            return self._read_register(key.device) if key in keys.REGISTERS else self.settings.read(key)

    def write(self, key: Key, text: str) -> None:
        with self._changed:
            if key in keys.REGISTERS:
                return self._write_register(key.device, text)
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
            blocks, now_s = 1 if cyclic else self._blocks[device], self.world.clock.now_s()
            stream = Stream(device, count, cyclic, is_queued=blocks > 1)
            self._streams.add(stream)
            if device == ADC:
                stream.queue = ReceiveQueue(self._frontend, blocks, count, now_s)
                stream.hear = self.world.listen(self._role)
            elif not cyclic:
                self._play(None)
                stream.queue = SendQueue(self._frontend, blocks, now_s)
            return stream

    def close(self, stream: Stream, orderly: bool) -> None:
        """A client that vanishes leaves its samples repeating. Either way the gain stays, so the carrier leaks."""
        with self._changed:
            if stream in self._streams:
                self._streams.remove(stream)
                if stream.device == DAC and (orderly or not stream.cyclic):
                    self._play(None)
                self._changed.notify_all()

    def push(self, stream: Stream, data: bytes) -> None:
        """It is answered once the kernel has a free block for the next one."""
        samples = (np.frombuffer(data, "<i2") >> 4).astype(np.float32).view(np.complex64)  # the DAC's 12 bits
        moved_s = self.usb.move(self._asked_s(stream), len(samples))
        if isinstance(stream.queue, SendQueue):
            with self._changed:
                self._playing = samples
                queued_s = max(moved_s, self.world.clock.now_s())
                free_s = stream.queue.push(queued_s, samples * np.float32(1 / FULL_SCALE))
            return self._answer_at(stream, free_s if free_s > queued_s else moved_s)
        self._answer_at(stream, moved_s)
        with self._changed:
            if stream.used:
                raise refusal(errno.EBUSY)
            stream.used = True
            self._play(samples)

    def refill(self, stream: Stream, timeout_s: float) -> bytes:
        """The oldest queued block."""
        assert isinstance(stream.queue, ReceiveQueue)
        clock, asked_s = self.world.clock, self._asked_s(stream)
        with self._changed:
            first, full_s = stream.queue.take(max(asked_s, clock.now_s()))
        if full_s - clock.now_s() > timeout_s or not self.settings.rx_gate_is_open:
            clock.sleep(min(timeout_s, LONGEST_WAIT_S))
            raise refusal(errno.ETIMEDOUT)
        clock.sleep(full_s - clock.now_s())
        moved_s = self.usb.move(max(full_s, asked_s), stream.count)
        samples = self._receive(stream, first)
        if not stream.is_queued:
            head = min(stream.count, LINGERING_SAMPLES)
            samples[:head], self._lingering = self._lingering[:head], np.resize(samples[-head:], LINGERING_SAMPLES)
        data = samples.view(np.float32).astype("<i2").tobytes()
        self._answer_at(stream, moved_s)
        return data

    def _await_push(self) -> None:
        """A block that has been given its time on the air must be on the tape before that time is rendered."""
        with self._changed:
            pass

    def _asked_s(self, stream: Stream) -> float:
        """When the request in hand reached the radio. The server charges the round trips of a lone block."""
        now_s = self.world.clock.now_s()
        if not stream.is_queued:
            return now_s
        return now_s - stream.late_s + BLOCK_CALL_SHARE * self.world.faults.radio_call_ms / 1e3

    def _answer_at(self, stream: Stream, time_s: float) -> None:
        clock = self.world.clock
        if time_s > clock.now_s():
            clock.sleep(time_s - clock.now_s())
        stream.late_s = min(clock.now_s() - time_s, MOST_LATE_S)

    def _render(self, stream: Stream, first: int) -> np.ndarray:
        """A simulator that has fallen behind renders the next full blocks too, which costs less for each."""
        assert stream.hear and isinstance(stream.queue, ReceiveQueue)
        if not stream.is_queued:
            return self.world.receive(self._role, self._frontend.time_of(first), stream.count)
        if first not in stream.rendered:
            full = stream.queue.full_after(first, self.world.clock.now_s())
            blocks = 1 + min(full, max(PIECE_SAMPLES // stream.count - 1, 0))
            samples = stream.hear(first, blocks * stream.count).reshape(blocks, -1)
            stream.rendered = {first + number * stream.count: block for number, block in enumerate(samples)}
        return stream.rendered.pop(first)

    def _read_register(self, device: str) -> str:
        """Only the status is modelled. A converter that has no queue of blocks is starved, unless it loops one."""
        if self._addresses[device] != STATUS_REGISTER:
            return "0x0"
        now_s, streams = self.world.clock.now_s(), [stream for stream in self._streams if stream.device == device]
        flagged = all(stream.queue.flagged(now_s) if stream.queue else not stream.used for stream in streams)
        return f"0x{STATUS_BITS[device] * flagged:X}"

    def _write_register(self, device: str, text: str) -> None:
        """As the kernel's debugfs takes it: an address for the next read, or an address and a value."""
        numbers = [int(word, 0) for word in text.split()]
        if len(numbers) not in (1, 2):
            raise refusal()
        self._addresses[device] = numbers[0]
        if numbers[0] == STATUS_REGISTER and sum(numbers[1:]) & STATUS_BITS[device]:
            for stream in self._streams:
                if stream.device == device and stream.queue:
                    stream.queue.clear_flag(self.world.clock.now_s())

    def _receive(self, stream: Stream, first: int) -> np.ndarray:
        count = stream.count
        if self.settings.numbers[keys.LOOPBACK] == 1:
            return np.resize(np.zeros(1, np.complex64) if (playing := self._playing) is None else playing, count)
        if keys.INJECTED_AT_RECEIVER in (self.settings.numbers[test] for test in (keys.BIST_TONE, keys.BIST_PRBS)):
            return np.resize(np.array([1, 1j, -1, -1j], np.complex64) * (FULL_SCALE - 1), count)
        samples = self._with_stale_dc(self._render(stream, first))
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
