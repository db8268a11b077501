"""Reaching a virtual instrument: over a socket on loopback, or directly on a simulated bench's clock."""

from collections.abc import Callable
from io import BufferedIOBase

from sim.clock import SimClock
from sim.loopback import LoopbackServer
from sim.scpi.parser import ScpiInstrument

ROUND_TRIP_S = 0.5e-3  # modelled, as over a LAN
LONGEST_LINE = 2**16


class ScpiServer(LoopbackServer):
    def __init__(self, instrument: ScpiInstrument) -> None:
        self.instrument = instrument
        super().__init__(self._talk)
        self.uri = f"visa:TCPIP::127.0.0.1::{self.port}::SOCKET"

    def _talk(self, lines: BufferedIOBase, send: Callable[[bytes], None]) -> None:
        while line := lines.readline(LONGEST_LINE):
            send(self.instrument.answer(line.decode("latin-1")))


class SimPort:
    """In place of PyVISA, beneath the same driver."""

    def __init__(self, instrument: ScpiInstrument, clock: SimClock) -> None:
        self._instrument, self._clock, self._unread = instrument, clock, b""
        self._took_s = 0.0

    def write(self, line: str) -> None:
        with self._clock.paused():
            self._clock.sleep(ROUND_TRIP_S)
            asked_s = self._clock.now_s()
            self._unread += self._instrument.answer(line)
            self._took_s = self._clock.now_s() - asked_s

    def read_line(self, timeout_s: float) -> bytes:
        return self.read_bytes(self._unread.find(b"\n") + 1 or len(self._unread) + 1, timeout_s)

    def read_bytes(self, count: int, timeout_s: float) -> bytes:
        if count > len(self._unread) or self._took_s > timeout_s:
            self._clock.sleep(timeout_s - self._took_s)
            raise TimeoutError
        read, self._unread = self._unread[:count], self._unread[count:]
        return read

    def close(self) -> None:
        self._unread = b""
