"""What the loop needs from a radio."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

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


class Outgoing(Protocol):
    """Samples on their way to the antenna. When they run out the radio sends zeros, and what follows comes late."""

    def write(self, samples: np.ndarray) -> None:
        """Queue any number of samples on the host. Only whole blocks go to the radio."""

    def backlog_samples(self) -> int:
        """Written, and not yet accepted by the radio. What waits in the radio's own queue cannot be known."""

    def underflows(self) -> int:
        """How many of the polls of the radio's flag found that it had run out of samples."""

    def unmute(self) -> None:
        """Undo the radio's `mute`, with one write of the gain. The stream itself went on meanwhile."""

    def close(self) -> None:
        """Drop what is queued, and mute."""


class Incoming(Protocol):
    """Samples from the antenna, with no timestamps. They are contiguous, except where some were lost."""

    def read(self) -> np.ndarray:
        """All that has arrived since the last call, as complex64. It may be nothing."""

    def overflows(self) -> int:
        """How often samples were found to be lost, in the radio or by not being read for a second."""

    def close(self) -> None:
        """Stop listening, and drop what was not read."""


@runtime_checkable
class StreamingRadio(Protocol):
    """A `Radio` that can also send and listen without end. No call of a stream waits for samples.

    A failure shows as RadioError from the stream's next call, and starting again reconnects. A new stream closes the
    old one of its direction. `mute`, `set_rx_gain` and `close` work while streams run. `transmit` needs the outgoing
    stream closed, and `capture` the incoming one.
    """

    def stream_limit_hz(self) -> float:
        """Samples a second that its link is expected to hold, both directions together. 0: it can only loop."""

    def start_sending(self, block_samples: int) -> Outgoing:
        """Unmute, and send what is written, in blocks of an even number of samples."""

    def start_listening(self, block_samples: int) -> Incoming:
        """Receive from now on, in blocks of an even number of samples."""
