"""The rislink firmware on a 16 MHz ATmega328P. Tests hold its replies, limits and times to the real one's."""

import numpy as np

from firmware_iface import frames
from firmware_iface.clock import Clock
from firmware_iface.driver import Geometry
from firmware_iface.frames import Command, Frame, Hello, Status
from firmware_iface.walsh_sweep import BLOCK_ROWS, HEADER
from sim.boards.twin import OnLatch, Twin

CPU_HZ = 16_000_000
TIMER_TICKS = 2**16  # longer dwells need the timer's prescaler
PRESCALER = 8
RAM_BYTES = 1800
COMMAND_CYCLES, CYCLES_PER_PAYLOAD_BYTE, CYCLES_PER_PATTERN_BYTE = 1200, 20, 45
TOGGLE_TICKS, CHECK_CYCLES_PER_ENTRY, MOST_ENTRIES = 160, 24, 1024


def limits(geometry: Geometry) -> Hello:
    """What the firmware's macros come to."""
    size = frames.pattern_bytes(geometry.elements, geometry.bits)
    max_payload = max(2 * size, 192) + 1
    masks = min((RAM_BYTES - max_payload) // size - 5, 12)
    min_dwell = 256 + 18 * size
    return Hello(
        *(frames.VERSION, geometry.rows, geometry.columns, geometry.bits, 0, max_payload),
        *(masks if masks >= frames.MIN_MASKS else 0, CPU_HZ, min_dwell, TIMER_TICKS * PRESCALER),
    )


class RislinkTwin(Twin):
    has_probes = True
    """False for the firmware as it was before LIST and PROBE."""

    def __init__(self, geometry: Geometry, clock: Clock, on_latch: OnLatch, clock_error: float = 0.0) -> None:
        self.hello = limits(geometry)
        self._size = frames.pattern_bytes(geometry.elements, geometry.bits)
        self._tick_s = (1 + clock_error) / CPU_HZ
        super().__init__(geometry, clock, on_latch)

    def _reset(self) -> None:
        self._unterminated = b""
        self._greeted = self._sweeping = False
        self._patterns = [bytes(self._size)] * 3  # slot 0, slot 1, shown
        self._planes = bytearray(self._size * (self.hello.max_masks + 2 if self.hello.max_masks else 0))
        spare_bytes = RAM_BYTES - self.hello.max_payload - 3 * self._size - len(self._planes)
        self._entries = np.zeros(min(max(spare_bytes, 0) // 2, MOST_ENTRIES), "<u2")

    def _receive(self, data: bytes) -> bytes:
        if self._sweeping and data:
            self._latch_shown()
        *messages, self._unterminated = (self._unterminated + data).split(frames.DELIMITER)
        for message in messages:
            request = frames.decode(message)
            if request and request.code < Status.OK and len(request.payload) <= self.hello.max_payload:
                self._work(COMMAND_CYCLES + CYCLES_PER_PATTERN_BYTE * self._size, request)
                reply = self._answer(request)
                self._work(0, reply)
                self._unterminated = b""  # what arrives while a command is handled is lost
                return frames.encode(reply)
        return b""

    def _work(self, cycles: int, frame: Frame) -> None:
        self._clock.sleep((cycles + CYCLES_PER_PAYLOAD_BYTE * len(frame.payload)) * self._tick_s)

    def _answer(self, request: Frame) -> Frame:
        result = self._execute(request.code, request.payload)
        if isinstance(result, Status):
            return Frame(request.sequence, result)
        if request.code in (Command.SHOW, Command.LOAD, Command.SELECT):
            self._latch_shown()
        return Frame(request.sequence, Status.OK, result)

    def _execute(self, command: int, payload: bytes) -> bytes | Status:
        """The reply's payload, or the refusal."""
        size, length = self._size, len(payload)
        if command == Command.HELLO:
            self._greeted = True
            return frames.HELLO_REPLY.pack(*self.hello._replace(serial=self.serial))
        if not self._greeted:
            return Status.REBOOTED
        if command > Command.PLAY and not self.has_probes:
            return Status.UNKNOWN_COMMAND
        match command:
            case Command.SHOW if length == size:
                self._patterns[frames.SHOWN] = payload
            case Command.LOAD if length == 2 * size:
                self._patterns = [payload[:size], payload[size:], payload[:size]]
            case Command.SELECT if length == 1 and payload[0] < 2:
                self._patterns[frames.SHOWN] = self._patterns[payload[0]]
            case Command.READ if length == 1 and payload[0] <= frames.SHOWN:
                return self._patterns[payload[0]]
            case Command.STORE if length > 1 and (length - 1) % size == 0:
                start = payload[0] * size
                if start + length - 1 > len(self._planes):
                    return Status.BAD_ARGUMENT
                self._planes[start : start + length - 1] = payload[1:]
            case Command.PLAY if length == frames.PLAY_REQUEST.size:
                return self._play(*frames.PLAY_REQUEST.unpack(payload))
            case Command.LIST if length >= 2 and length % 2 == 0:
                first, *entries = np.frombuffer(payload, "<u2").tolist()
                if first + len(entries) > len(self._entries):
                    return Status.BAD_ARGUMENT
                self._entries[first : first + len(entries)] = entries
                return frames.LIST_REPLY.pack(len(self._entries), TOGGLE_TICKS)
            case Command.PROBE if length == frames.PROBE_REQUEST.size:
                return self._probe(*frames.PROBE_REQUEST.unpack(payload))
            case _:
                return Status.BAD_ARGUMENT if command in list(Command) else Status.UNKNOWN_COMMAND
        return b""

    def _play(self, masks: int, ticks: int) -> bytes | Status:
        hello = self.hello
        if not (
            frames.MIN_MASKS <= masks <= hello.max_masks and hello.min_dwell_ticks <= ticks <= hello.max_dwell_ticks
        ):
            return Status.BAD_ARGUMENT
        planes = self._unpack(bytes(self._planes))
        reference, marker, toggles = planes[0], planes[1], planes[2:]
        row = np.arange(1, 2**masks)
        changing_bit = np.bitwise_count((row & -row) - 1)
        walsh = np.bitwise_xor.accumulate(np.vstack([reference, toggles[changing_bit]]))
        blocks = np.vstack([np.where(np.array(HEADER)[:, None], marker, reference), walsh])
        period = np.insert(blocks, np.arange(0, len(blocks), BLOCK_ROWS), reference, axis=0)
        return self._repeat(period, ticks)

    def _probe(self, count: int, ticks: int) -> bytes | Status:
        entries = self._entries[:count].astype(int)
        is_last = entries >= frames.LAST_ENTRY
        if not 0 < count <= len(self._entries) or not is_last[-1]:
            return Status.BAD_ARGUMENT
        self._clock.sleep(CHECK_CYCLES_PER_ENTRY * count * self._tick_s)
        probes: np.ndarray = np.cumsum(is_last) - is_last
        shortest = self.hello.min_dwell_ticks + TOGGLE_TICKS * np.bincount(probes).max()
        if not shortest <= ticks <= self.hello.max_dwell_ticks:
            return Status.BAD_ARGUMENT
        outputs = entries % frames.LAST_ENTRY
        exists = outputs < 8 * self._size
        rows = np.tile(np.frombuffer(self._patterns[frames.SHOWN], np.uint8), (probes[-1] + 1, 1))
        np.bitwise_xor.at(rows, (probes[exists], outputs[exists] // 8), (1 << outputs[exists] % 8).astype(np.uint8))
        return self._repeat(self._unpack(rows.tobytes()), ticks)

    def _repeat(self, period: np.ndarray, ticks: int) -> bytes:
        self._on_latch(period, (ticks if ticks <= TIMER_TICKS else ticks - ticks % PRESCALER) * self._tick_s)
        self._sweeping = True
        return b""

    def _latch_shown(self) -> None:
        self._sweeping = False
        self._latch(self._unpack(self._patterns[frames.SHOWN])[0])

    def _unpack(self, data: bytes) -> np.ndarray:
        return frames.unpack(data, self.geometry.elements, self.geometry.bits)
