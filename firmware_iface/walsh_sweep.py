"""The timed sequence of training patterns, as the host lists it."""

from dataclasses import dataclass

import numpy as np

BLOCK_ROWS = 8
HEADER = (1, 1, 0, 1, 0, 0, 1, 1)  # 1: the marker, 0: the reference


@dataclass(frozen=True, eq=False)
class Sweep:
    """Walsh patterns in Gray-code order, between references.

    In row r, element m shows `flipped[m]` if `codes[m] & (r ^ r >> 1)` has an odd number of ones, else `base[m]`.
    Elements with one code form a group. The reference is `base` and the marker is `flipped`. One period is a
    series of blocks, each the reference and then eight patterns: first HEADER, then the rows in order.
    """

    base: np.ndarray
    flipped: np.ndarray
    codes: np.ndarray
    rows: int
    """A power of two, at least 8 and above every code."""

    def flips(self) -> np.ndarray:
        """(period, M) bool: which elements show their flipped state."""
        row = np.arange(self.rows)
        walsh = np.bitwise_count((row ^ row >> 1)[:, None] & self.codes) % 2 == 1
        header = np.repeat(np.array(HEADER, bool)[:, None], len(self.codes), axis=1)
        blocks = np.vstack([header, walsh]).reshape(-1, BLOCK_ROWS, len(self.codes))
        return np.pad(blocks, ((0, 0), (1, 0), (0, 0))).reshape(-1, len(self.codes))

    def patterns(self) -> np.ndarray:
        """(period, M) states."""
        return np.where(self.flips(), self.flipped, self.base)


def played_patterns(planes: np.ndarray) -> np.ndarray:
    """(period, M) states that a board shows for these (2 + k, M) planes: the reference, the marker and k masks."""
    row = np.arange(2 ** (len(planes) - 2))
    gray = (row ^ row >> 1)[:, None] >> np.arange(len(planes) - 2) & 1
    rows = planes[0] ^ np.bitwise_xor.reduce(gray[:, :, None] * planes[2:], axis=1)
    blocks = np.vstack([planes[list(HEADER)], rows])
    return np.insert(blocks, np.arange(0, len(blocks), BLOCK_ROWS), planes[0], axis=0)


def period(rows: int) -> int:
    """The number of patterns in one period of a sweep."""
    return (rows // BLOCK_ROWS + 1) * (BLOCK_ROWS + 1)
