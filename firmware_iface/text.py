"""The driver for a home-made board that takes a pattern as one line of text."""

from dataclasses import dataclass

import numpy as np

from firmware_iface.driver import QUIET_S, Geometry, SerialBoard
from firmware_iface.link import Link

USB_S = 0.002  # a written byte may wait this long for its USB frame


@dataclass(frozen=True)
class TextFormat:
    """The keys of [surface.text], which describes them."""

    prefix: str
    radix: int
    digits: int | None
    separator: str
    packed: bool
    suffix: str
    line_end: str
    reply: str
    timeout_ms: float
    boot_ms: float

    def width(self, geometry: Geometry) -> int:
        """The least digits per number: with no separator to tell numbers apart, as many as the largest needs."""
        if self.digits or (self.separator and not self.packed):
            return self.digits or 1
        return len(np.base_repr(2 ** (geometry.bits * (geometry.elements if self.packed else 1)) - 1, self.radix))

    def length(self, geometry: Geometry) -> int | None:
        """The bytes of every command; None if they depend on the pattern."""
        states = (0, 2**geometry.bits - 1)
        shortest, longest = (len(self.line(np.full(geometry.elements, state), geometry)) for state in states)
        return longest if shortest == longest else None

    def line(self, pattern: np.ndarray, geometry: Geometry) -> bytes:
        numbers = pattern.tolist()
        if self.packed:
            numbers = [int("".join(f"{state:0{geometry.bits}b}" for state in numbers), 2)]
        width = self.width(geometry)
        body = self.separator.join(np.base_repr(number, self.radix).zfill(width) for number in numbers)
        return (self.prefix + body + self.suffix + self.line_end).encode("latin-1")


class TextBoard(SerialBoard):
    answers_queries = False

    def __init__(self, link: Link, geometry: Geometry, text: TextFormat) -> None:
        super().__init__(link, geometry)
        self._text = text
        self._reply = text.reply.strip().encode("latin-1")
        self._timeout_s = text.timeout_ms / 1e3
        self._unanswered = False

    def _identify(self) -> None:
        """With no query to ask, wait out the boot that opening a port causes, or a reply that may be on its way."""
        self._link.clock.sleep(self._link.opened_s + self._text.boot_ms / 1e3 - self._link.clock.now_s())
        if self._unanswered:
            self._link.send(self._text.line_end.encode("latin-1"))  # ends a half-received line
        self._link.drain(self._timeout_s if self._unanswered else QUIET_S)

    def _set(self, pattern: np.ndarray, verify: bool) -> None:
        link, line = self._link, self._text.line(pattern, self._geometry)
        if link.has_stray_bytes() and self._reply:
            link.drain(QUIET_S)
        sent_s = link.clock.now_s() + link.transit_s(len(line)) + USB_S
        link.send(line)
        if not self._reply:
            link.clock.sleep(sent_s - link.clock.now_s())
            return
        is_retry, self._unanswered = self._unanswered, True
        self._await_reply(self._timeout_s + link.transit_s(len(line)))
        if is_retry:  # that may have been the earlier attempt's reply; the other must not vouch for the next pattern
            link.drain(self._timeout_s)
        self._unanswered = False

    def _await_reply(self, timeout_s: float) -> None:
        """Other lines, such as an echo, are passed over. The reply needs no line end if silence follows it."""
        for line in self._link.messages(b"\n", timeout_s):
            if self._reply in map(bytes.strip, (self._link.unterminated if line is None else line).split(b"\r")):
                self._link.unterminated = b""
                return
        raise self._no_reply()
