"""A serial port, opened exclusively and read against one deadline per exchange."""

import errno
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import serial

from firmware_iface.board import BoardError
from firmware_iface.clock import Clock

OpenPort = Callable[..., Any]
"""Called as `serial.serial_for_url` is."""

BITS_PER_BYTE = 10  # 8N1
POLL_S = 0.005
WRITE_TIMEOUT_S = 1.0
MAX_DRAIN_S = 0.5


class PortError(BoardError):
    """The port cannot be opened, or has gone."""


class Link:
    def __init__(self, port: str, baud: int, clock: Clock, open_port: OpenPort = serial.serial_for_url) -> None:
        self.port, self.baud, self.clock = port, baud, clock
        self.heard = b""
        """The last bytes received since the last `send`, for error messages."""
        self.unterminated = b""
        """The start of a message whose end has not come yet."""
        self.opened_s = 0.0
        self._open_port = open_port
        self._serial: Any = None

    @property
    def is_open(self) -> bool:
        return self._serial is not None

    def open(self) -> None:
        try:
            self._serial = self._open_port(
                self.port, baudrate=self.baud, timeout=POLL_S, write_timeout=WRITE_TIMEOUT_S, exclusive=True
            )
        except Exception as error:  # pyserial lets termios.error and others through
            raise PortError(f"{self.port} {_why_not_open(error)}") from None
        self.opened_s = self.clock.now_s()
        with suppress(AttributeError, NotImplementedError, OSError, ValueError):  # only Linux's USB bridges have it
            self._serial.set_low_latency_mode(True)

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def set_baud(self, baud: int) -> None:
        self._serial.baudrate = self.baud = baud

    def transit_s(self, byte_count: int) -> float:
        return byte_count * BITS_PER_BYTE / self.baud

    def send(self, data: bytes) -> None:
        self.heard = b""
        try:
            self._serial.write(data)
        except OSError as error:
            raise self._lost(error) from None

    def messages(self, terminator: bytes, timeout_s: float) -> Iterator[bytes | None]:
        """Each message that ends in time, without its terminator; None for each POLL_S of silence."""
        deadline_s = self.clock.now_s() + timeout_s
        while True:
            late = self.clock.now_s() > deadline_s  # judged before reading, so a stalled host still sees the reply
            data = self._read()
            *complete, self.unterminated = (self.unterminated + data).split(terminator)
            yield from complete if data else [None]
            if late:
                return

    def drain(self, quiet_s: float) -> None:
        """Discard what arrives until the line has been quiet for `quiet_s`, or has babbled on for too long."""
        start_s = last_s = self.clock.now_s()
        while self.clock.now_s() < min(last_s, start_s + MAX_DRAIN_S) + quiet_s:
            if self._read():
                last_s = self.clock.now_s()
        self.unterminated = b""

    def has_stray_bytes(self) -> bool:
        """Whether anything but white space has come since the last message that was taken."""
        return bool((self.unterminated + self._read(wait=False)).strip())

    def _read(self, wait: bool = True) -> bytes:
        try:
            data = self._serial.read(1) if wait else b""
            while len(data) < 4096 and (waiting := self._serial.in_waiting):  # a socket:// port counts one at most
                data += self._serial.read(waiting)
        except OSError as error:
            raise self._lost(error) from None
        self.heard = (self.heard + data)[-60:]
        return data

    def _lost(self, error: OSError) -> PortError:
        self.close()
        return PortError(
            f"{self.port} stopped working ({error}); check the cable, and that no other program reads the port"
        )


def _why_not_open(error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    if code == errno.ENOENT or "FileNotFoundError" in text:
        return (
            "does not exist; plug the board in and check the name (`python -m serial.tools.list_ports` lists them; "
            "on Linux a name in /dev/serial/by-id survives replugging)"
        )
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:  # Windows denies access to a port in use
        return "is busy; close the program that holds it (a serial monitor, another run, ModemManager or brltty)"
    if code in (errno.EACCES, errno.EPERM):
        return "is forbidden to this user; join its group (`sudo usermod -aG dialout $USER`) and log in again"
    return f"cannot be opened as a serial port ({text}); check the port and the baud rate"
