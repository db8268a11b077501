"""A home-made board that reads lines of text, and ignores any that it cannot parse."""

import numpy as np

from firmware_iface.clock import Clock
from firmware_iface.driver import Geometry
from firmware_iface.text import TextFormat
from sim.boards.twin import OnLatch, Twin

PARSE_S_PER_ELEMENT = 2e-5


class TextTwin(Twin):
    def __init__(self, geometry: Geometry, clock: Clock, on_latch: OnLatch, text: TextFormat) -> None:
        self._text = text
        super().__init__(geometry, clock, on_latch)

    def _reset(self) -> None:
        self._unterminated = ""

    def _receive(self, data: bytes) -> bytes:
        text, replies = self._text, ""
        *lines, self._unterminated = (self._unterminated + data.decode("latin-1")).split(text.suffix + text.line_end)
        for line in lines:
            if (pattern := self._parse(line.removeprefix(text.line_end))) is not None:
                self._clock.sleep(PARSE_S_PER_ELEMENT * len(pattern))
                self._latch(pattern)
                replies += text.reply and text.reply + "\r\n"
        return replies.encode("latin-1")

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
