"""All that a lab can touch."""

from dataclasses import dataclass

import numpy as np

from firmware_iface import Board, BoardError
from firmware_iface.clock import Clock
from testbed.devices.radios.radio import Radio


@dataclass(frozen=True)
class Devices:
    radios: dict[str, Radio]
    """By role. On a plain link both roles may be one radio."""
    board: Board
    clock: Clock


class AbsentBoard:
    """Takes the place of a board that could not be opened, so that `doctor` can still check the radios."""

    def __init__(self, error: Exception) -> None:
        self._reason = str(error)

    def show(self, pattern: np.ndarray) -> None:
        raise BoardError(self._reason)

    def load(self, patterns: np.ndarray) -> None:
        raise BoardError(self._reason)

    def select(self, slot: int) -> None:
        raise BoardError(self._reason)

    def close(self) -> None:
        """There is no port to release."""
