"""A home-made board that reads lines of text, and ignores any that it cannot parse."""

import numpy as np

from firmware_iface.clock import Clock
from firmware_iface.driver import Geometry
from firmware_iface.text import TextFormat
from sim.boards.twin import OnLatch, Twin

PARSE_S_PER_ELEMENT = 2e-5
GAP_S = 0.25  # with no line end, the part of a command that came before such a silence is dropped


class TextTwin(Twin):
    def __init__(self, geometry: Geometry, clock: Clock, on_latch: OnLatch, text: TextFormat) -> None:
        self._text, self._end = text, text.suffix + text.line_end
        self._length = 0 if self._end else text.length(geometry) or 0
        super().__init__(geometry, clock, on_latch)

    def _reset(self) -> None:
        self._unterminated, self._heard_s = "", 0.0

    def _receive(self, data: bytes) -> bytes:
        text, replies = self._text, ""
        for line in self._lines(data.decode("latin-1")):
            if (pattern := self._parse(line.removeprefix(text.line_end))) is not None:
                self._clock.sleep(PARSE_S_PER_ELEMENT * len(pattern))
                self._latch(pattern)
                replies += text.reply and text.reply + ("\r\n" if self._end else "")
        return replies.encode("latin-1")

    def _lines(self, arrived: str) -> list[str]:
        if self._end:
            *lines, self._unterminated = (self._unterminated + arrived).split(self._end)
            return lines
        held = (self._unterminated if self._clock.now_s() < self._heard_s + GAP_S else "") + arrived
        whole = len(held) - len(held) % self._length
        self._unterminated, self._heard_s = held[whole:], self._clock.now_s()
        return [held[start : start + self._length] for start in range(0, whole, self._length)]

    def _parse(self, line: str) -> np.ndarray | None:
        text, elements, bits = self._text, self.geometry.elements, self.geometry.bits
        body, width = line.removeprefix(text.prefix), text.width(self.geometry)
        try:
            if text.packed:
                number = int(body, text.radix)
                states = [number >> bits * place & 2**bits - 1 for place in reversed(range(elements))]
            elif text.separator:
                states = [int(word, text.radix) for word in body.split(text.separator)]
            else:
                states = [int(body[start : start + width], text.radix) for start in range(0, len(body), width)]
        except ValueError:
            return None
        valid = line.startswith(text.prefix) and len(states) == elements and all(0 <= s < 2**bits for s in states)
        return np.array(states) if valid else None
