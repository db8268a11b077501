"""UDP datagrams as the link's traffic. In the stream of bytes, each follows its length."""

import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from controller import InputError
from testbed.experiments.link.traffic import Counts

LENGTH = struct.Struct("<H")
QUEUE_BYTES = 2**19  # holds a video's key frame, and delays by under a second at 5 Mbit/s. Any more is dropped
SOCKET_BYTES = 2**22  # asked of the system, so that it drops nothing while the interpreter is busy
WAKE_S = 0.05  # how soon the listening thread sees that it should end

Address = tuple[socket.AddressFamily, Any]


class Datagrams:
    """Use `open_datagrams`. A thread takes each datagram as it comes, so that its wait is timed and a drop counted."""

    must_arrive = True
    is_live = True
    finished = False

    def __init__(self, inlet: socket.socket, outlet: socket.socket, target: Any) -> None:
        self._inlet, self._outlet, self._target = inlet, outlet, target
        self._lock = threading.Lock()
        self._queued = bytearray()
        self._came_s: deque[float] = deque()
        self._dropped = 0
        self._arriving = bytearray()

    def listen(self, stop: threading.Event) -> None:
        self._inlet.settimeout(WAKE_S)
        while not stop.is_set():
            try:
                datagram = self._inlet.recv(2**16 - 1)
            except TimeoutError:
                continue
            with self._lock:
                if len(self._queued) + len(datagram) > QUEUE_BYTES:
                    self._dropped += 1
                else:
                    self._came_s.append(time.perf_counter())
                    self._queued += LENGTH.pack(len(datagram)) + datagram

    def take(self, most: int) -> bytes:
        with self._lock:
            data = bytes(self._queued[:most])
            del self._queued[:most]
        return data

    def deliver(self, data: bytes, waited_s: float, counts: Counts) -> None:
        """A datagram's latency is by the wall clock from its coming in, and so includes its wait in the queue."""
        self._arriving += data
        while (datagram := self._next_whole()) is not None:
            came_s = self._came_s.popleft()
            counts.datagrams += 1  # first, since its receiver may stop the run at once
            counts.delivered_bits += 8 * len(datagram)
            try:
                self._outlet.sendto(datagram, self._target)
            except OSError:  # UDP promises no more
                counts.datagrams -= 1
                counts.delivered_bits -= 8 * len(datagram)
                counts.datagrams_dropped += 1
                continue
            counts.latencies_s.append(time.perf_counter() - came_s)
        with self._lock:
            counts.datagrams_dropped += self._dropped
            self._dropped = 0

    def _next_whole(self) -> bytes | None:
        if len(self._arriving) < LENGTH.size:
            return None
        end = LENGTH.size + LENGTH.unpack_from(self._arriving)[0]
        if len(self._arriving) < end:
            return None
        datagram = bytes(self._arriving[LENGTH.size : end])
        del self._arriving[:end]
        return datagram


@contextmanager
def open_datagrams(udp_in: str, udp_out: str) -> Iterator[Datagrams]:
    """Listens at one HOST:PORT, and sends what crossed the bench to the other. With no host, each is loopback."""
    in_family, in_address = _address("--udp-in", udp_in)
    out_family, out_address = _address("--udp-out", udp_out)
    if in_address == out_address:
        raise InputError(f"--udp-in and --udp-out are both {udp_in}, so each datagram would circle; use two ports")
    with socket.socket(in_family, socket.SOCK_DGRAM) as inlet, socket.socket(out_family, socket.SOCK_DGRAM) as outlet:
        try:
            inlet.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BYTES)
            inlet.bind(in_address)
        except OSError as error:
            raise InputError(
                f"--udp-in: cannot listen at {udp_in}: {error.strerror}; name a free port of this computer"
            ) from None
        datagrams, stop = Datagrams(inlet, outlet, out_address), threading.Event()
        thread = threading.Thread(target=datagrams.listen, args=(stop,), name="udp-in", daemon=True)
        thread.start()
        try:
            yield datagrams
        finally:
            stop.set()
            thread.join()


def _address(flag: str, text: str) -> Address:
    host, _, port = text.removeprefix("udp://").rpartition(":")
    if not (port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise InputError(f"{flag} is {text!r}; give HOST:PORT with a port from 1 to 65535, such as 127.0.0.1:5000")
    try:
        found = socket.getaddrinfo(host.strip("[]") or "127.0.0.1", port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise InputError(f"{flag}: the host {host!r} is unknown; give an address such as 127.0.0.1") from None
    family, _, _, _, address = min(found)  # IPv4 if the name has both, as most programs take `localhost`
    return family, address
