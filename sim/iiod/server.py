"""iiod's text protocol (libiio 0.x) for one virtual Pluto, on loopback."""

import errno
import math
import select
import socket
import threading
from contextlib import suppress
from typing import BinaryIO

from sim.iiod.description import DEVICES
from sim.iiod.pluto import SAMPLE_BYTES, Stream, VirtualPluto
from sim.iiod.settings import ADC, DAC, Key, refusal

MAX_LINE_BYTES = 1024
MAX_VALUE_BYTES = 4096
BOTH_CHANNELS = "00000003"
STOP_POLL_S = 0.05
# The wire carries Linux's error numbers on every system; the others used here are the same everywhere.
_LINUX_ERRNO = {errno.ETIMEDOUT: 110}


class Server:
    """A thread for each connection: libiio opens one for attributes and one for each buffer."""

    def __init__(self, pluto: VirtualPluto) -> None:
        self.pluto = pluto
        self.plugged = True
        """While False, the server hangs up on every new client."""
        self.round_trips = 0
        """Connections and replies so far."""
        self.timeout_s = 2.5
        """The longest wait for a block. Any client sets it for all."""
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.uri = f"ip:127.0.0.1:{self._listener.getsockname()[1]}"
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def unplug(self) -> None:
        """Cut the link until `plugged` is set again. The radio keeps its state, and goes on transmitting."""
        with self._lock:
            self.plugged = False
            clients = dict(self._clients)
            for client in clients:
                with suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)
        for thread in clients.values():
            thread.join()

    def close(self) -> None:
        self._stopping.set()
        self._acceptor.join()
        self._listener.close()
        self.unplug()

    def charge_round_trip(self) -> None:
        self.round_trips += 1
        self.pluto.world.clock.sleep(self.pluto.world.faults.radio_call_ms / 1e3)

    def _accept(self) -> None:
        was_away = False
        while not self._stopping.is_set():
            is_away = self.pluto.usb.is_away(self.pluto.world.clock.now_s())
            if is_away and not was_away:
                self.unplug()
            elif was_away and not is_away:
                self.plugged = True
            was_away = is_away
            if select.select([self._listener], [], [], STOP_POLL_S)[0]:
                with suppress(OSError), self._lock:
                    client = self._listener.accept()[0]
                    if self.plugged:
                        self._clients[client] = threading.Thread(target=self._serve, args=(client,), daemon=True)
                        self._clients[client].start()
                    else:
                        client.close()

    def _serve(self, client: socket.socket) -> None:
        try:
            with suppress(OSError, EOFError), client.makefile("rb") as requests:
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.charge_round_trip()
                _Session(self, client, requests).run()
        finally:
            with self._lock:
                del self._clients[client]
                client.close()


class _Session:
    def __init__(self, server: Server, client: socket.socket, requests: BinaryIO) -> None:
        self._server, self._pluto, self._client, self._requests = server, server.pluto, client, requests
        self._streams: dict[str, Stream] = {}

    def run(self) -> None:
        try:
            while (line := self._requests.readline(MAX_LINE_BYTES)).endswith(b"\n"):
                words = line.decode("latin-1").split()
                if words == ["EXIT"]:
                    return
                if words:
                    self._charge_round_trip(words[0])
                    self._client.sendall(self._answer(words))
        finally:
            for stream in self._streams.values():
                self._pluto.close(stream, orderly=False)

    def _charge_round_trip(self, command: str) -> None:
        """The radio itself times the blocks of a queued stream."""
        if command not in ("READBUF", "WRITEBUF") or not any(stream.is_queued for stream in self._streams.values()):
            self._server.charge_round_trip()

    def _answer(self, words: list[str]) -> bytes:
        try:
            return self._perform(words)
        except ConnectionError:
            raise
        except OSError as error:
            code = error.errno or errno.EIO
            return b"-%d\n" % _LINUX_ERRNO.get(code, code)
        except ValueError:
            return b"-%d\n" % errno.EINVAL

    def _perform(self, words: list[str]) -> bytes:
        pluto = self._pluto
        match words:
            case ["PRINT"]:
                return _counted(pluto.description)
            case ["VERSION"]:
                return b"0.24.virtual\n"
            case ["TIMEOUT", milliseconds]:
                self._server.timeout_s = _whole(milliseconds) / 1e3 or math.inf
            case ["GETTRIG", _]:
                raise refusal(errno.ENOENT)
            case ["READ", device, *place, name]:
                return _counted(pluto.read(Key(_named(device), " ".join(place), name)).encode() + b"\0")
            case ["WRITE", device, *place, name, size]:
                value = self._take(_whole(size), MAX_VALUE_BYTES)
                pluto.write(Key(_named(device), " ".join(place), name), value.decode("ascii").strip("\0\n "))
                return b"%d\n" % len(value)
            case ["SET", device, "BUFFERS_COUNT", count]:
                pluto.set_blocks(_named(device), _whole(count))
            case ["OPEN", device, count, mask, *cyclic] if mask == BOTH_CHANNELS and cyclic in ([], ["CYCLIC"]):
                if _named(device) in self._streams:
                    raise refusal(errno.EBUSY)
                self._streams[_named(device)] = pluto.open(_named(device), _whole(count), bool(cyclic))
            case ["CLOSE", device]:
                pluto.close(self._stream(device, _named(device)), orderly=True)
                del self._streams[_named(device)]
            case ["READBUF", device, size]:
                return self._read_block(self._stream(device, ADC), _whole(size))
            case ["WRITEBUF", device, size]:
                return self._write_block(self._stream(device, DAC), _whole(size))
            case _:
                raise refusal()
        return b"0\n"

    def _read_block(self, stream: Stream, size: int) -> bytes:
        if size != stream.count * SAMPLE_BYTES:
            raise refusal()
        return b"%d\n%s\n%s" % (size, BOTH_CHANNELS.encode(), self._pluto.refill(stream, self._server.timeout_s))

    def _write_block(self, stream: Stream, size: int) -> bytes:
        if not 0 < size <= stream.count * SAMPLE_BYTES or size % (2 * SAMPLE_BYTES):
            raise refusal()
        self._client.sendall(b"0\n")
        data = self._take(size, size)
        self._charge_round_trip("WRITEBUF")
        self._pluto.push(stream, data)
        return b"%d\n" % size

    def _stream(self, device: str, expected: str) -> Stream:
        if _named(device) != expected or expected not in self._streams:
            raise refusal(errno.EBADF)
        return self._streams[expected]

    def _take(self, size: int, limit: int) -> bytes:
        """Ends the session if the bytes cannot be had, because the next command's start would be unknown."""
        if size > limit or len(data := self._requests.read(size)) < size:
            raise EOFError
        return data


def _named(device: str) -> str:
    if device not in (*DEVICES, *DEVICES.values()):
        raise refusal(errno.ENODEV)
    return DEVICES.get(device, device)


def _whole(word: str) -> int:
    if len(word) > 10 or not word.isdecimal():
        raise refusal()
    return int(word)


def _counted(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)
