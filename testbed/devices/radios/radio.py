"""What the loop needs from a radio."""

from collections.abc import Callable
from typing import Protocol

import numpy as np


class RadioError(OSError):
    """The radio cannot be reached or refused a setting. The message names the radio and the cure."""


class WrongRadio(RadioError):
    """The radio at this address is not the one that was named, or is in use under another address."""

    def __init__(self, message: str, serial: str = "") -> None:
        super().__init__(message)
        self.serial = serial


class Radio(Protocol):
    """Samples are complex, and 1 is full scale for I and for Q. A radio opens muted, with manual gain.

    A call that fails raises RadioError within a bounded time; a later call reconnects and restores the settings.
    One that has to keep its transmitter fed also has `interruptions()`, which counts the times that it fell behind.
    One may have `set_tx_gain(gain_db)`, for its next `transmit`. Without it, a new gain means opening it again.
    """

    def transmit(self, samples: np.ndarray) -> None:
        """Repeat `samples` (an even number) until muted. Passing the same array again costs no upload."""

    def mute(self) -> None:
        """Turn the transmit gain all the way down."""

    def set_rx_gain(self, gain_db: float) -> float:
        """Set the nearest gain that the radio has at this carrier, and return it."""

    def capture(self, count: int) -> Callable[[], np.ndarray]:
        """Start taking `count` contiguous samples, none older than this call. The result waits for them."""

    def close(self) -> None:
        """Silence the transmitter and release the radio."""
