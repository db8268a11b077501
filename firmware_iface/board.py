"""What the loop needs from an RIS board."""

from typing import Protocol, runtime_checkable

import numpy as np

from firmware_iface.walsh_sweep import Sweep


class BoardError(OSError):
    """The board cannot be reached or did not confirm a command. The message names the port and the cure."""


class Board(Protocol):
    """What the controller needs from a board's driver. A pattern is one state number, from 0, for each element.

    Each call returns once the board has confirmed it and the elements have settled, or else raises BoardError.
    """

    def show(self, pattern: np.ndarray) -> None:
        """Latch one (M,) training pattern, as quickly as the protocol allows."""

    def load(self, patterns: np.ndarray) -> None:
        """Set the (2, M) patterns of the two slots, with every check that the protocol has, and latch slot 0."""

    def select(self, slot: int) -> None:
        """Latch the loaded pattern of slot 0 or 1."""

    def close(self) -> None:
        """Release the port."""


@runtime_checkable
class SweepingBoard(Board, Protocol):
    """A board that also plays training patterns from its own timer."""

    @property
    def min_dwell_s(self) -> float:
        """The shortest time per pattern that this board can keep up."""

    @property
    def max_dwell_s(self) -> float:
        """The longest time per pattern that its timer can count."""

    @property
    def max_sweep_rows(self) -> int:
        """The largest `Sweep.rows` that fits its memory."""

    def play(self, sweep: Sweep, dwell_s: float) -> None:
        """Repeat `sweep.patterns()` until the next `show`, `load` or `select`."""


@runtime_checkable
class ProbingBoard(Board, Protocol):
    """A board whose timer also steps through probes: small changes to the pattern that it shows."""

    def min_probe_dwell_s(self, toggles: np.ndarray) -> float:
        """The shortest time per probe for these (P, M) toggles. It is infinite if the board cannot play them."""

    def probe(self, toggles: np.ndarray, dwell_s: float) -> None:
        """Repeat the shown states XORed with each row of `toggles`, until the next `show`, `load` or `select`."""
