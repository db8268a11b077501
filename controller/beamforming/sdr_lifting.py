"""One slot's lifted matrix X = v v^H, relaxed to any X >= 0 with a unit diagonal, in a form that SCS solves quickly.

A slot's links have rank r, at most 2L - 1 each for L taps, so they see only an r x r projection of X. Split the
elements into K blocks, and let Q_k span what the links see of block k. Then X exists exactly when there are blocks
X_k >= 0 and a (K r) x (K r) matrix T >= 0 whose k-th diagonal block is Q_k^H X_k Q_k. That is the same relaxation, with
K + 1 small cones in place of one large one.

A complex cone of size n is held as a real one of size 2n: the covariance of the real and imaginary parts.
"""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

RANK_TOLERANCE = 1e-4
TRACE = 10.0  # of each block; SCS takes about half the iterations that it does with 1


@dataclass(frozen=True)
class Layout:
    """The sizes that fix a slot's part of the program."""

    rows: int
    rank: int
    blocks: int
    width: int

    @property
    def seen(self) -> int:
        """The size of the matrix from which the powers are read: T, or X itself when there is one block."""
        return self.width if self.blocks == 1 else self.blocks * self.rank

    @property
    def coefficients(self) -> int:
        ties = 0 if self.blocks == 1 else self.blocks * self.rank**2 * _triangle(self.width)
        return ties + self.rows * _triangle(self.seen)


class Cones:
    """The cvxpy side: `powers` is each row's |link @ v|^2, subject to `rules`."""

    def __init__(self, layout: Layout) -> None:
        rank, width = layout.rank, layout.width
        self.blocks = [cp.Variable((2 * width, 2 * width), PSD=True) for _ in range(layout.blocks)]
        self.rules = [cp.diag(x)[:width] + cp.diag(x)[width:] == TRACE / width for x in self.blocks]
        self.top = self.blocks[0]
        self.ties = []
        if layout.blocks > 1:
            self.top = cp.Variable((2 * layout.seen, 2 * layout.seen), PSD=True)
            for block, selector in zip(self.blocks, np.split(np.eye(layout.seen), layout.blocks), strict=True):
                self.ties.append(cp.Parameter((rank**2, _triangle(width))))
                self.rules.append(_power_forms(_probes(selector)) @ _upper(self.top) == self.ties[-1] @ _upper(block))
        self.readout = cp.Parameter((layout.rows, _triangle(layout.seen)))
        self.powers = self.readout @ _upper(self.top)


class Lifting:
    """The numerical side, for (rows, M + 1) links."""

    def __init__(self, links: np.ndarray) -> None:
        rows, self.size = links.shape
        lengths = np.linalg.norm(links, axis=1, keepdims=True)
        _, values, span = np.linalg.svd(links / np.where(lengths > 0, lengths, 1), full_matrices=False)
        rank = max(1, int((values > RANK_TOLERANCE * values[0]).sum()))
        blocks = round(math.sqrt(self.size / rank))
        blocks = blocks if blocks > 2 else 1  # two blocks are slower than one
        self.layout = Layout(rows, rank, blocks, -(-self.size // blocks))
        self._bases = [np.eye(self.size)]
        if blocks > 1:
            self._bases = [np.linalg.qr(part.conj().T)[0] for part in self._split(span[:rank])]

    def load(self, cones: Cones, links: np.ndarray) -> None:
        """Sets the parameters for these links: the original rows, in any order and at any scale."""
        for tie, basis in zip(cones.ties, self._bases, strict=False):
            tie.value = _power_forms(_probes(basis.conj().T))
        seen = np.hstack([part @ basis for part, basis in zip(self._split(links), self._bases, strict=True)])
        cones.readout.value = _power_forms(seen) * (self.layout.width / TRACE)

    def factor(self, cones: Cones) -> np.ndarray:
        """V with V V^H = X, from the solved cones."""
        roots = [_root(block.value) for block in cones.blocks]
        if self.layout.blocks > 1:
            top = np.pad(_root(cones.top.value), ((0, 0), (0, max(0, self.layout.width - self.layout.seen))))
            for index, target in enumerate(np.split(top, self.layout.blocks)):
                # Turn the block's root so that its projection is its rows of T's root (orthogonal Procrustes).
                projected = self._bases[index].conj().T @ roots[index]
                left, _, right = np.linalg.svd(projected.conj().T @ target, full_matrices=False)
                roots[index] = roots[index] @ left @ right
        return np.vstack(roots)[: self.size] * math.sqrt(self.layout.width / TRACE)

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        padding = self.layout.blocks * self.layout.width - self.size
        return np.hsplit(np.pad(rows, ((0, 0), (0, padding))), self.layout.blocks)


def _triangle(size: int) -> int:
    return size * (2 * size + 1)


def _upper(matrix: cp.Variable) -> cp.Expression:
    row, column = np.triu_indices(matrix.shape[0])
    return matrix[row, column]


def _power_forms(links: np.ndarray) -> np.ndarray:
    """For each row, |row @ v|^2 as coefficients on the upper triangle of the real covariance of v."""
    row, column = np.triu_indices(2 * links.shape[1])
    real = np.hstack([links, 1j * links])
    return (real[:, row] * real[:, column].conj()).real * np.where(row == column, 1, 2)


def _probes(rows: np.ndarray) -> np.ndarray:
    """r^2 combinations of r rows, whose powers fix the rows' whole r x r covariance."""
    first, second = (rows[index] for index in np.triu_indices(len(rows), 1))
    return np.vstack([rows, (first + second) / math.sqrt(2), (first + 1j * second) / math.sqrt(2)])


def _root(real: np.ndarray) -> np.ndarray:
    """A square root of the complex covariance that a real one stands for."""
    combine = np.kron([1, 1j], np.eye(len(real) // 2))
    values, vectors = np.linalg.eigh(combine @ real @ combine.conj().T)
    return vectors * np.sqrt(np.maximum(values, 0))
