"""Selective-repeat ARQ over a stream of bytes. The acknowledgements go through the controller, not over the air."""

import heapq
import struct
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

HEADER = struct.Struct("<IH")
"""Of a frame's payload: the segment's offset in the stream, modulo 2**32, and its length. Padding may follow."""
MOST_SEGMENT_BYTES = 2**16 - 1
WINDOW_BYTES = 2**22  # how far new bytes may run ahead of the oldest unacknowledged one, which bounds the memory


@dataclass(frozen=True)
class Segment:
    offset: int
    data: bytes

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    def packed(self) -> bytes:
        return HEADER.pack(self.offset % 2**32, len(self.data)) + self.data


class Sender:
    """Cuts the stream into segments, and sends those that were lost before any new ones."""

    def __init__(self, take: Callable[[int], bytes]) -> None:
        """`take` gives at most so many of the stream's next bytes."""
        self._take = take
        self._lost: deque[Segment] = deque()
        self.taken_bytes = 0
        self.resent_bytes = 0

    def next_segment(self, room_bytes: int, delivered_bytes: int) -> Segment:
        """What to put in a payload of `room_bytes`. It is empty if nothing waits."""
        room_bytes = min(room_bytes - HEADER.size, MOST_SEGMENT_BYTES)
        if self._lost:
            segment = self._lost.popleft()
            if len(segment.data) > room_bytes:  # the rate has fallen since
                self._lost.appendleft(Segment(segment.offset + room_bytes, segment.data[room_bytes:]))
                segment = Segment(segment.offset, segment.data[:room_bytes])
            self.resent_bytes += len(segment.data)
            return segment
        is_open = self.taken_bytes - delivered_bytes < WINDOW_BYTES
        segment = Segment(self.taken_bytes, self._take(room_bytes) if is_open else b"")
        self.taken_bytes = segment.end
        return segment

    def resend(self, segment: Segment) -> None:
        if segment.data:
            self._lost.append(segment)


class Reassembler:
    """Puts segments back in order. Each byte comes out once, however often and however cut it arrives."""

    def __init__(self) -> None:
        self._waiting: list[tuple[int, bytes]] = []
        self.delivered_bytes = 0

    def receive(self, payload: bytes) -> bytes:
        """The bytes that this frame's payload makes whole."""
        wrapped, length = HEADER.unpack_from(payload)
        ahead = (wrapped - self.delivered_bytes + 2**31) % 2**32 - 2**31
        if length:
            heapq.heappush(self._waiting, (self.delivered_bytes + ahead, payload[HEADER.size :][:length]))
        pieces = []
        while self._waiting and self._waiting[0][0] <= self.delivered_bytes:
            offset, data = heapq.heappop(self._waiting)
            pieces.append(data[self.delivered_bytes - offset :])
            self.delivered_bytes += len(pieces[-1])
        return b"".join(pieces)
