"""Serving a virtual board behind a real pyserial port, in simulated time or in real time."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import serial

from firmware_iface.link import OpenPort
from sim.boards import ends
from sim.boards.line import Line
from sim.clock import SimClock

STALL_S = 60.0  # real time allowed for bytes to cross the operating system
STOP_POLL_S = 0.05


@dataclass(frozen=True)
class ServedBoard:
    port: str
    open_port: OpenPort
    line: Line


@contextmanager
def serve(line: Line) -> Iterator[ServedBoard]:
    """With a SimClock the port works only through `open_port`; with another clock any process may open it."""
    with closing(ends.open_end(line.baud)) as end:
        if isinstance(line.clock, SimClock):
            yield ServedBoard(end.port, partial(_ModelledPort, line, end, line.clock), line)
            return
        stop = threading.Event()
        thread = threading.Thread(target=_serve_in_real_time, args=(line, end, stop), daemon=True)
        thread.start()
        try:
            yield ServedBoard(end.port, serial.serial_for_url, line)
        finally:
            stop.set()
            thread.join()


def _serve_in_real_time(line: Line, end: ends.End, stop: threading.Event) -> None:
    while not stop.is_set():
        if request := end.read(min(line.idle_s(), STOP_POLL_S)):
            line.write(request, end.has_right_baud())
        if reply := line.read():
            end.write(reply)


class _ModelledPort:
    """A pyserial port whose waits pass in simulated time.

    The caller's thread also works the board's end, so that no outcome depends on the machine's load.
    """

    def __init__(self, line: Line, end: ends.End, clock: SimClock, port: str, **options: Any) -> None:
        self._line, self._end, self._clock = line, end, clock
        self.baudrate, self._timeout_s = options["baudrate"], options["timeout"]
        self._arrived = b""
        with clock.paused():
            self._serial = serial.serial_for_url(port, **options | {"timeout": STALL_S, "write_timeout": STALL_S})

    @property
    def in_waiting(self) -> int:
        with self._clock.paused():
            for chunk in _chunks(self._line.read()):
                self._end.write(chunk)
                self._arrived += self._serial.read(len(chunk))
            return len(self._arrived)

    def write(self, data: bytes) -> None:
        with self._clock.paused():
            crossed = b""
            for chunk in _chunks(data):
                total = len(crossed) + self._serial.write(chunk)
                while len(crossed) < total:
                    crossed += self._end.read(STALL_S)
            self._line.write(crossed, self.baudrate == self._line.baud)

    def read(self, size: int) -> bytes:
        with self._clock.paused():
            deadline_s = self._clock.now_s() + self._timeout_s
            while self.in_waiting < size and (left_s := deadline_s - self._clock.now_s()) > 1e-9:
                self._clock.sleep(min(left_s, self._line.idle_s()))
            data, self._arrived = self._arrived[:size], self._arrived[size:]
            return data

    def close(self) -> None:
        with self._clock.paused():
            self._serial.close()


def _chunks(data: bytes) -> list[bytes]:
    return [data[start : start + ends.CHUNK_BYTES] for start in range(0, len(data), ends.CHUNK_BYTES)]
