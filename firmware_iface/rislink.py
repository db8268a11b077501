"""The driver for boards that run the firmware in firmware/rislink."""

import math

import numpy as np

from firmware_iface import frames
from firmware_iface.board import BoardError
from firmware_iface.driver import REPLY_S, Geometry, SerialBoard, Unconfirmed
from firmware_iface.frames import Command, Frame, Hello, Status
from firmware_iface.link import Link
from firmware_iface.walsh_sweep import Sweep


class UnknownCommand(Unconfirmed):
    """The firmware is older than the command."""


class RislinkBoard(SerialBoard):
    hello: Hello
    """What the board said of itself."""

    def __init__(self, link: Link, geometry: Geometry) -> None:
        super().__init__(link, geometry)
        self._pattern_bytes = frames.pattern_bytes(geometry.elements, geometry.bits)
        self._sequence = 0
        self._serial: int | None = None
        self._loaded = b""
        self._stored: dict[int, bytes] = {}
        self._sweep: Sweep | None = None
        self._planes: list[bytes] = []
        self._listed: np.ndarray | None = None  # the probes that the board holds
        self._entries = 0

    @property
    def min_dwell_s(self) -> float:
        return self.hello.min_dwell_ticks / self.hello.timer_hz

    @property
    def max_dwell_s(self) -> float:
        return self.hello.max_dwell_ticks / self.hello.timer_hz

    @property
    def max_sweep_rows(self) -> int:
        """0 if the patterns leave the board no memory for a sweep."""
        return 2**self.hello.max_masks if self.hello.max_masks else 0

    def play(self, sweep: Sweep, dwell_s: float) -> None:
        if sweep is not self._sweep:
            self._planes, self._sweep = self._planes_of(sweep), sweep
        self.play_planes(dwell_s)

    def store_planes(self, planes: np.ndarray) -> None:
        """Sends any (2 + k, M) planes: a reference, a marker and k masks. If one is new, that ends a sweep."""
        if not frames.MIN_MASKS <= len(planes) - 2 <= self.hello.max_masks:
            raise ValueError(f"a sweep has {frames.MIN_MASKS} to {self.hello.max_masks} masks, not {len(planes) - 2}")
        self._planes, self._sweep = self._packed(planes), None
        self._confirmed(self._store)

    def play_planes(self, dwell_s: float) -> None:
        """Repeats the `played_patterns` of the last planes."""
        ticks = round(dwell_s * self.hello.timer_hz)
        if not self.hello.min_dwell_ticks <= ticks <= self.hello.max_dwell_ticks:
            raise BoardError(
                f"{self._link.port}: the board dwells {self.min_dwell_s * 1e6:.0f} to "
                f"{self.max_dwell_s * 1e6:.0f} microseconds on a pattern, "
                f'not {dwell_s * 1e6:.0f}; change the waveform, or set sounding = "stepped"'
            )
        self._confirmed(lambda: self._play(ticks))

    def min_probe_dwell_s(self, toggles: np.ndarray) -> float:
        """The shortest dwell for these (P, M) probes. Infinite if the firmware has no probes, or no room for them."""
        room, toggle_ticks = self._confirmed(self._probe_limits)
        if len(frames.probe_entries(toggles, self._geometry.bits)) > room:
            return math.inf
        longest = max(int(np.bitwise_count(toggles).sum(axis=1).max()), 1)
        return (self.hello.min_dwell_ticks + longest * toggle_ticks) / self.hello.timer_hz

    def probe(self, toggles: np.ndarray, dwell_s: float) -> None:
        """Repeats the shown pattern XORed with each of (P, M) toggles. The same array again costs no upload."""
        self._confirmed(lambda: self._probe(toggles, round(dwell_s * self.hello.timer_hz)))

    def read(self, which: int = frames.SHOWN) -> np.ndarray:
        """The board's own copy of slot 0, slot 1, or the latched pattern. Like every command, it ends a sweep."""
        data = self._confirmed(lambda: self._exchange(Command.READ, bytes([which]), self._pattern_bytes))
        return frames.unpack(data, self._geometry.elements, self._geometry.bits)[0]

    def _identify(self) -> None:
        """Old bytes are drained by this exchange, since they all come before its reply."""
        self._loaded = b""
        self._stored = {}
        self._listed = None
        reply = self._exchange(Command.HELLO, b"", frames.HELLO_REPLY.size)
        if reply[0] != frames.VERSION:
            raise BoardError(
                f"{self._link.port}: the firmware speaks rislink {reply[0]}, not {frames.VERSION}; "
                "flash the firmware of this release"
            )
        hello = Hello(*frames.HELLO_REPLY.unpack_from(reply))
        if (found := Geometry(hello.rows, hello.columns, hello.bits)) != self._geometry:
            raise self._wrong_geometry(found)
        if self._serial not in (None, hello.serial):
            raise self._other_board(hello.serial, self._serial)
        self.hello, self._serial = hello, hello.serial

    def _set(self, pattern: np.ndarray, verify: bool) -> None:
        self._exchange(Command.SHOW, frames.pack(pattern, self._geometry.bits))

    def _select(self, slots: np.ndarray, slot: int) -> None:
        packed = frames.pack(slots, self._geometry.bits)
        if packed != self._loaded:
            self._exchange(Command.LOAD, packed)
            self._loaded = packed
            if slot == 0:
                return
        self._exchange(Command.SELECT, bytes([slot]))

    def _planes_of(self, sweep: Sweep) -> list[bytes]:
        """The reference, the marker, and for each bit of the codes what it toggles."""
        masks = int(sweep.rows).bit_length() - 1
        if sweep.rows != 2**masks or masks < frames.MIN_MASKS or (sweep.codes >> masks).any():
            raise ValueError(f"a sweep's rows must be a power of two, at least 8 and above every code: {sweep.rows}")
        if sweep.rows > self.max_sweep_rows:
            raise BoardError(
                f"{self._link.port}: the board holds sweeps of up to {self.max_sweep_rows} rows, not {sweep.rows}; "
                "use fewer groups"
            )
        toggles = (sweep.base ^ sweep.flipped) * (sweep.codes >> np.arange(masks)[:, None] & 1)
        return self._packed(np.vstack([sweep.base, sweep.flipped, toggles]))

    def _packed(self, planes: np.ndarray) -> list[bytes]:
        packed = frames.pack(planes, self._geometry.bits)
        return [packed[start : start + self._pattern_bytes] for start in range(0, len(packed), self._pattern_bytes)]

    def _store(self) -> None:
        """Only the planes that the board lacks are sent."""
        per_frame = (self.hello.max_payload - 1) // self._pattern_bytes
        while stale := [index for index, plane in enumerate(self._planes) if self._stored.get(index) != plane]:
            first = stale[0]
            planes = self._planes[first : 1 + max(index for index in stale if index < first + per_frame)]
            self._exchange(Command.STORE, bytes([first]) + b"".join(planes))
            self._stored.update(enumerate(planes, first))

    def _play(self, ticks: int) -> None:
        self._store()
        self._exchange(Command.PLAY, frames.PLAY_REQUEST.pack(len(self._planes) - 2, ticks))

    def _probe_limits(self) -> tuple[int, int]:
        try:
            return frames.LIST_REPLY.unpack(self._exchange(Command.LIST, bytes(2), frames.LIST_REPLY.size))
        except UnknownCommand:
            return 0, 0

    def _probe(self, toggles: np.ndarray, ticks: int) -> None:
        if toggles is not self._listed:
            entries = frames.probe_entries(toggles, self._geometry.bits)
            per_frame = self.hello.max_payload // 2 - 1
            for first in range(0, len(entries), per_frame):
                request = first.to_bytes(2, "little") + entries[first : first + per_frame].tobytes()
                self._exchange(Command.LIST, request, frames.LIST_REPLY.size)
            self._listed = toggles
            self._entries = len(entries)
        self._exchange(Command.PROBE, frames.PROBE_REQUEST.pack(self._entries, ticks))

    def _exchange(self, command: Command, payload: bytes, reply_bytes: int = 0) -> bytes:
        """Every attempt has its own sequence number, so a late reply to an earlier one is passed over."""
        self._sequence = (self._sequence + 1) % 2**16
        request = frames.encode(Frame(self._sequence, command, payload))
        self._link.send(request)
        for message in self._link.messages(
            frames.DELIMITER, REPLY_S + self._link.transit_s(len(request) + reply_bytes)
        ):
            reply = frames.decode(message) if message else None
            if reply is None or reply.sequence != self._sequence or reply.code < Status.OK:
                continue
            if reply.code == Status.REBOOTED:
                raise Unconfirmed("keeps rebooting; check its power supply")
            if reply.code == Status.OK and len(reply.payload) > reply_bytes and command != Command.HELLO:
                continue  # answers a HELLO of the program that had the port before
            if reply.code != Status.OK or len(reply.payload) < reply_bytes:
                refusal = UnknownCommand if reply.code == Status.UNKNOWN_COMMAND else Unconfirmed
                raise refusal(f"refused {command.name} (status {reply.code:#x}); flash the firmware of this release")
            return reply.payload
        raise self._no_reply()
