"""Quasi-cyclic LDPC codes of any length, so that a whole frame is one codeword.

The parity part of the base matrix is the double diagonal of IEEE 802.11n, which is encoded by running sums. The rest is
drawn here: columns of three edges and some heavy ones, with shifts that avoid cycles of four.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from controller.modem.compiled import kernels
from controller.modem.hashed import hashed_bytes

UNITS_PER_NAT = 8  # log-likelihood ratios are 16-bit integers, and positive for a 0
CERTAIN = 1000
ROUNDS = 40  # more gain under 0.05 dB
# As in the codes of 802.11n, about a fifth of the columns are heavy: they settle first, and carry the others.
HEAVY_SHARE, HEAVY_EDGES, LIGHT_EDGES = 0.21, 8, 3


@dataclass(frozen=True, eq=False)
class Code:
    base: np.ndarray
    """(rows, columns): the shift of each circulant, or -1 for a block of zeros. The parity columns are last."""
    size: int
    """Z, the side of a circulant."""

    @property
    def message_bits(self) -> int:
        return (self.base.shape[1] - len(self.base)) * self.size

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = np.nonzero(self.base >= 0)
        return np.searchsorted(rows, np.arange(len(self.base) + 1)), columns.copy(), self.base[rows, columns]

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """The message and then its parity. A short message counts as filled up with zeros, which are not sent."""
        rows, columns = self.base.shape
        word = np.zeros((columns, self.size), np.uint8)
        word.reshape(-1)[: len(bits)] = bits
        sums = np.zeros((rows, self.size), np.uint8)
        kernels().ldpc.add_checks(word, *self._edges, sums)

        # In the sum of all rows, every parity column cancels but the first. Each row then gives the next one.
        first = np.bitwise_xor.reduce(sums)
        sums[0, :-1] ^= first[1:]
        sums[0, -1] ^= first[0]
        sums[rows // 2] ^= first
        for row in range(1, rows - 1):
            sums[row] ^= sums[row - 1]
        return np.concatenate([bits, first, sums[:-1].ravel()])

    def decode(self, llrs: np.ndarray, rounds: int = ROUNDS) -> tuple[np.ndarray, int]:
        """The likeliest message, given ratios for what `encode` returned, and how many checks still fail."""
        compiled, columns = kernels().ldpc, self.base.shape[1]
        count = len(llrs) - len(self.base) * self.size
        unsent = np.full(self.message_bits - count, CERTAIN, np.int16)
        beliefs = np.concatenate([llrs[:count], unsent, llrs[count:]])
        padded = -(-self.size // compiled.LANES) * compiled.LANES
        room = (np.zeros((height, padded), np.int16) for height in (len(self._edges[1]), columns, 6))
        failed = compiled.min_sum(beliefs.reshape(columns, -1), *self._edges, rounds, *room)
        return (beliefs[:count] < 0).view(np.uint8), failed


@lru_cache(256)
def build_code(rows: int, columns: int, size: int) -> Code:
    """A code of rate 1 - rows / columns, and of columns * size bits. It needs 4 rows or more."""
    base = np.full((rows, columns), -1, np.int64)
    base[:, -rows:] = _double_diagonal(rows)
    kernels().ldpc.choose_shifts(base, columns - rows, _wishes(rows, columns), size, np.empty(size, np.int64))
    return Code(base, size)


def _double_diagonal(rows: int) -> np.ndarray:
    base = np.full((rows, rows), -1)
    base[[0, rows // 2, rows - 1], 0] = 1, 0, 1
    steps = np.arange(1, rows)
    base[steps, steps] = base[steps - 1, steps] = 0
    return base


@cache
def _wishes(rows: int, columns: int) -> np.ndarray:
    """(rows, columns): a random number at each edge of the message's columns, and -1 elsewhere."""
    draws = hashed_bytes("code", 8 * rows * columns).view("<u4").reshape(2, rows, columns).astype(np.int64)
    wishes = np.full((rows, columns), -1, np.int64)
    loads = np.sum(_double_diagonal(rows) >= 0, axis=1)
    for column in range(columns - rows):
        edges = min(HEAVY_EDGES, rows) if column < int(HEAVY_SHARE * columns) else LIGHT_EDGES
        emptiest = np.argsort((loads << 31) + draws[0, :, column], kind="stable")[:edges]
        wishes[emptiest, column] = draws[1, emptiest, column]
        loads[emptiest] += 1
    return wishes
