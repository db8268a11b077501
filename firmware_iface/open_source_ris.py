"""The driver for the Open Source RIS (github.com/mheinri/OpenSourceRIS) with its stock firmware 1.1.

Its replies carry no checksum and do not say what they answer. So anything unexpected counts as a failure, and each
retry starts with a query of another kind, whose answer must come after every older `#OK`.
"""

import re

import numpy as np

from firmware_iface.driver import QUIET_S, REPLY_S, Geometry, Result, SerialBoard, Unconfirmed
from firmware_iface.link import Link

_OK = re.compile(rb"#OK")
_PATTERN = re.compile(rb"#0X((?:[0-9A-F]{2})+)", re.IGNORECASE)
_SERIAL = re.compile(rb"#SerNo: *(\w+) *")


class OpenSourceRis(SerialBoard):
    def __init__(self, link: Link, geometry: Geometry) -> None:
        super().__init__(link, geometry)
        self._serial: str | None = None

    def _identify(self) -> None:
        self._link.send(b"\n")  # ends a half-sent line, which would destroy the next command
        self._link.drain(QUIET_S)
        serial = self._read_serial()
        if serial == self._serial:
            return
        elements = 8 * len(self._read_pattern())
        if self._serial is None and elements == self._geometry.elements:
            self._serial = self._agreed(serial, self._read_serial())
            return
        for _ in range(2):  # one damaged reply must not condemn the board
            self._agreed((serial, elements), (self._read_serial(), 8 * len(self._read_pattern())))
        if self._serial is None:
            raise self._wrong_geometry(f"{elements} elements of 1 bit")
        raise self._other_board(serial, self._serial)

    def _set(self, pattern: np.ndarray, verify: bool) -> None:
        packed = np.packbits(pattern.astype(np.uint8)).tobytes()
        self._exchange(b"!0x" + packed.hex().upper().encode(), _OK)
        if verify and self._read_pattern() != packed:
            raise Unconfirmed("read back another pattern; check the cable, and that nothing sets it over Bluetooth")

    def _read_pattern(self) -> bytes:
        return bytes.fromhex(self._exchange(b"?Pattern", _PATTERN)[1].decode())

    def _read_serial(self) -> str:
        return self._exchange(b"?SerialNo", _SERIAL)[1].decode()

    @staticmethod
    def _agreed(first: Result, second: Result) -> Result:
        if first != second:
            raise Unconfirmed("gave two answers to one question; check the cable")
        return first

    def _exchange(self, command: bytes, expected: re.Pattern[bytes]) -> re.Match[bytes]:
        link = self._link
        if link.has_stray_bytes():
            raise self._no_reply()
        link.send(command + b"\n")
        for line in link.messages(b"\n", REPLY_S + link.transit_s(len(command) + self._geometry.elements // 4)):
            if line and line.strip():
                if match := expected.fullmatch(line.strip()):
                    return match
                break
        raise self._no_reply()
