"""What the serial drivers share: bounded retries, reconnection, and slots for boards that have none."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Self, TypeVar

import numpy as np

from firmware_iface.board import BoardError
from firmware_iface.link import Link, PortError

PATIENCE_S = 3.0  # outlasts an Arduino's bootloader, and a USB bridge that enumerates again
MIN_ATTEMPTS = 3
REPLY_S = 0.1  # beyond the bytes' own time; an FTDI bridge alone may hold a reply for 16 ms
QUIET_S = 0.02
USUAL_BAUDS = (9600, 57600, 115200, 230400, 250000, 500000, 1000000)

Result = TypeVar("Result")


class Unconfirmed(BoardError):
    """One attempt failed. The message completes "the board ..."."""


@dataclass(frozen=True)
class Geometry:
    rows: int
    columns: int
    bits: int

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    def __str__(self) -> str:
        return f"{self.rows} x {self.columns} elements of {self.bits} bit{'s' * (self.bits > 1)}"


class SerialBoard(ABC):
    """Patterns are in the order of the board's own chain. Call `connect` first."""

    answers_queries = True

    def __init__(self, link: Link, geometry: Geometry) -> None:
        self._link, self._geometry = link, geometry
        self._in_step = False
        self._slots: np.ndarray | None = None

    def connect(self) -> Self:
        self._link.open()
        try:
            self._confirmed(lambda: None)
        except BaseException as error:
            self.close()
            if isinstance(error, Unconfirmed) and (baud := self._find_baud()):
                raise BoardError(
                    f"{self._link.port}: wrong baud rate; the board answers at {baud}, not {self._link.baud}. "
                    f"Set baud = {baud} under [surface], or pass --baud {baud}"
                ) from None
            raise
        return self

    def show(self, pattern: np.ndarray) -> None:
        self._confirmed(lambda: self._set(pattern, verify=False))

    def load(self, patterns: np.ndarray) -> None:
        self._slots = np.array(patterns)
        self.select(0)

    def select(self, slot: int) -> None:
        if self._slots is None:
            raise ValueError("load the slots before selecting one")
        slots = self._slots
        self._confirmed(lambda: self._select(slots, slot))

    def close(self) -> None:
        self._link.close()

    @abstractmethod
    def _identify(self) -> None:
        """Bring the link into step, check that this is the right board, and forget what it was thought to hold."""

    @abstractmethod
    def _set(self, pattern: np.ndarray, verify: bool) -> None:
        """One attempt to latch a pattern."""

    def _select(self, slots: np.ndarray, slot: int) -> None:
        self._set(slots[slot], verify=True)

    def _confirmed(self, attempt: Callable[[], Result]) -> Result:
        """Repeat `attempt`, each time on a freshly identified board, until it succeeds or patience runs out."""
        link, give_up_s = self._link, np.inf
        for attempts in count(1):
            try:
                in_step, self._in_step = self._in_step, False  # stays False if anything interrupts the exchange
                if not link.is_open:
                    link.open()
                if not in_step:
                    self._identify()
                result = attempt()
                self._in_step = True
                break
            except (Unconfirmed, PortError) as error:
                give_up_s = min(give_up_s, link.clock.now_s() + PATIENCE_S)
                if attempts >= MIN_ATTEMPTS and link.clock.now_s() > give_up_s:
                    if isinstance(error, PortError):
                        raise
                    raise Unconfirmed(f"{link.port}: after {attempts} attempts the board {error}") from None
                link.clock.sleep(QUIET_S)
        return result

    def _no_reply(self) -> Unconfirmed:
        if self._link.heard:
            return Unconfirmed(
                f"answered {self._link.heard!r}, which is not the expected reply; "
                f"check the kind of board and the baud rate ({self._link.baud})"
            )
        return Unconfirmed(
            f"did not answer; check its power and firmware, the kind of board, the baud rate ({self._link.baud}), "
            "and that no other program reads the port"
        )

    def _wrong_geometry(self, found: object) -> BoardError:
        return BoardError(
            f"{self._link.port}: wrong geometry; the board has {found}, not {self._geometry}. "
            "Correct rows, columns and bits, or the firmware's own settings"
        )

    def _other_board(self, found: object, expected: object) -> BoardError:
        return BoardError(
            f"{self._link.port} is now the board with serial number {found}, not {expected}; "
            "plug the first one back in, or start again"
        )

    def _find_baud(self) -> int | None:
        """A usual baud rate at which the board does answer. A board at the wrong one is merely silent."""
        link, wanted = self._link, self._link.baud
        if not self.answers_queries or "://" in link.port:
            return None
        try:
            link.open()
            link.clock.sleep(PATIENCE_S * 2 / 3)  # opening resets an Arduino
            for baud in (baud for baud in USUAL_BAUDS if baud != wanted):
                with suppress(OSError, ValueError):
                    link.set_baud(baud)
                    self._identify()
                    return baud
            return None
        finally:
            link.close()
            link.baud = wanted
