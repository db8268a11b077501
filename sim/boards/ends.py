"""The board's end of a port that pyserial can open: a pty on Linux, a loopback socket elsewhere."""

import os
import select
import socket
import sys
from contextlib import suppress

CHUNK_BYTES = 1024  # fits every pty's buffer


class SocketEnd:
    """Serves one client at a time."""

    def __init__(self, baud: int) -> None:
        self._server = socket.create_server(("127.0.0.1", 0))
        self._client: socket.socket | None = None
        self.port = f"socket://127.0.0.1:{self._server.getsockname()[1]}"

    def has_right_baud(self) -> bool:
        return True

    def read(self, timeout_s: float) -> bytes:
        if not select.select([self._client or self._server], [], [], timeout_s)[0]:
            return b""
        if self._client is None:
            self._client = self._server.accept()[0]
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return b""
        with suppress(ConnectionError):
            if data := self._client.recv(CHUNK_BYTES):
                return data
        self._client.close()
        self._client = None
        return b""

    def write(self, data: bytes) -> None:
        if self._client:
            with suppress(ConnectionError):
                self._client.sendall(data)

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._server.close()


if sys.platform == "linux":  # macOS has ptys too, but they refuse the faster baud rates
    import termios
    import tty

    class PtyEnd:
        """Keeps the host's side open too, so that clients may come and go."""

        def __init__(self, baud: int) -> None:
            self._board, self._host = os.openpty()
            self.port = os.ttyname(self._host)
            os.set_blocking(self._board, False)
            tty.setraw(self._host)
            self._speed = getattr(termios, f"B{baud}", None)
            if self._speed:
                settings = termios.tcgetattr(self._host)
                settings[tty.ISPEED] = settings[tty.OSPEED] = self._speed
                termios.tcsetattr(self._host, termios.TCSANOW, settings)

        def has_right_baud(self) -> bool:
            return self._speed in (None, termios.tcgetattr(self._host)[tty.OSPEED])

        def read(self, timeout_s: float) -> bytes:
            with suppress(BlockingIOError):
                if select.select([self._board], [], [], timeout_s)[0]:
                    return os.read(self._board, CHUNK_BYTES)
            return b""

        def write(self, data: bytes) -> None:
            with suppress(BlockingIOError):  # as on a real line, what nobody reads is lost
                os.write(self._board, data)

        def close(self) -> None:
            os.close(self._board)
            os.close(self._host)

    End = PtyEnd | SocketEnd
    open_end = PtyEnd
else:
    End = SocketEnd
    open_end = SocketEnd
