"""From the surface as seen from the front to the order of the board's own chain."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from firmware_iface.board import Board, SweepingBoard
from firmware_iface.clock import Clock
from firmware_iface.rislink import RislinkBoard
from firmware_iface.walsh_sweep import Sweep

WIRING_WORDS = ("row-major", "column-major", "serpentine", "mirrored", "upside-down")


def chain_order(rows: int, columns: int, words: list[str]) -> np.ndarray:
    """For each place in the chain, the row-major index of its element.

    The chain starts top left; `mirrored` moves the start to the right, and `upside-down` to the bottom.
    """
    grid = np.arange(rows * columns).reshape(rows, columns)
    grid = grid[:: -1 if "upside-down" in words else 1, :: -1 if "mirrored" in words else 1]
    lines = (grid.T if "column-major" in words else grid).copy()
    if "serpentine" in words:
        lines[1::2] = lines[1::2, ::-1]
    return lines.ravel()


def checked_states(patterns: np.ndarray, shape: tuple[int, ...], bits: int) -> np.ndarray:
    patterns = np.asarray(patterns)
    if patterns.shape != shape or patterns.dtype.kind not in "iub":
        raise ValueError(f"expected integer states of shape {shape}, not {patterns.dtype} of {patterns.shape}")
    states = patterns.astype(np.int64)
    if (states >> bits).any():
        raise ValueError(f"states must lie between 0 and {2**bits - 1}")
    return states


class WiredBoard:
    """Checks patterns, puts them into chain order, and waits for the elements to settle."""

    def __init__(
        self, board: Board, order: np.ndarray, bits: int, settle_s: float, clock: Clock, close: Callable[[], None]
    ) -> None:
        """`close` releases the board, and whatever was taken with it."""
        self._board, self._order, self._bits, self._settle_s, self._clock = board, order, bits, settle_s, clock
        self._close = close

    def show(self, pattern: np.ndarray) -> None:
        self._board.show(self._wired(pattern))
        self._settle()

    def load(self, patterns: np.ndarray) -> None:
        self._board.load(self._wired(patterns, 2))
        self._settle()

    def select(self, slot: int) -> None:
        if slot not in (0, 1):
            raise ValueError(f"the slots are 0 and 1, not {slot}")
        self._board.select(slot)
        self._settle()

    def close(self) -> None:
        self._close()

    def _wired(self, patterns: np.ndarray, *leading: int) -> np.ndarray:
        return checked_states(patterns, (*leading, len(self._order)), self._bits)[..., self._order]

    def _settle(self) -> None:
        if self._settle_s:
            self._clock.sleep(self._settle_s)


class WiredSweepingBoard(WiredBoard):
    _board: SweepingBoard
    _last: tuple[Sweep, Sweep] | None = None
    """The last sweep, and the same in chain order."""
    _last_probes: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def min_dwell_s(self) -> float:
        return self._board.min_dwell_s

    @property
    def max_dwell_s(self) -> float:
        return getattr(self._board, "max_dwell_s", math.inf)  # a user's own driver need not say

    @property
    def max_sweep_rows(self) -> int:
        return self._board.max_sweep_rows

    def play(self, sweep: Sweep, dwell_s: float) -> None:
        if self._last is None or self._last[0] is not sweep:
            codes = sweep.codes[self._order].astype(np.int64)
            self._last = sweep, Sweep(self._wired(sweep.base), self._wired(sweep.flipped), codes, sweep.rows)
        self._board.play(self._last[1], dwell_s)

    @property
    def takes_planes(self) -> bool:
        """Whether the next two calls work. A user's own driver knows only `play`."""
        return isinstance(self._board, RislinkBoard)

    def store_planes(self, planes: np.ndarray) -> None:
        cast(RislinkBoard, self._board).store_planes(self._wired(planes, len(planes)))

    def play_planes(self, dwell_s: float) -> None:
        cast(RislinkBoard, self._board).play_planes(dwell_s)

    def min_probe_dwell_s(self, toggles: np.ndarray) -> float:
        if not isinstance(self._board, RislinkBoard):
            return math.inf
        return self._board.min_probe_dwell_s(self._wired(toggles, len(toggles)))

    def probe(self, toggles: np.ndarray, dwell_s: float) -> None:
        if self._last_probes is None or self._last_probes[0] is not toggles:
            self._last_probes = toggles, self._wired(toggles, len(toggles))
        cast(RislinkBoard, self._board).probe(self._last_probes[1], dwell_s)
