"""One slot's lifted matrix X = v v^H, relaxed to any X >= 0 with a unit diagonal, in a form that SCS solves quickly.

A slot's links have rank r, at most 2L - 1 each for L taps, so they see only an r x r projection of X. Split the
elements into K blocks, and let Q_k span what the links see of block k. Then X exists exactly when there are blocks
X_k >= 0 and a (K r) x (K r) matrix T >= 0 whose k-th diagonal block is Q_k^H X_k Q_k. That is the same relaxation, with
K + 1 small cones in place of one large one.

A complex cone of size n is held as a real one of size 2n: the covariance of the real and imaginary parts.
"""

import math

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

RANK_TOLERANCE = 1e-4
TRACE = 10.0  # of each block; SCS takes about half the iterations that it does with 1


class Lifting:
    """The relaxed matrix of one slot's (rows, M + 1) links."""

    def __init__(self, links: np.ndarray) -> None:
        self._links = links
        lengths = np.linalg.norm(links, axis=1, keepdims=True)
        _, values, span = np.linalg.svd(links / np.where(lengths > 0, lengths, 1), full_matrices=False)
        rank = max(1, int((values > RANK_TOLERANCE * values[0]).sum()))
        count = round(math.sqrt(links.shape[1] / rank))
        self.count = count if count > 2 else 1  # of blocks; two are slower than one
        self._width = -(-links.shape[1] // self.count)
        self._bases = [np.eye(self._width)]
        if self.count > 1:
            self._bases = [np.linalg.qr(part.conj().T)[0] for part in self._split(span[:rank])]
        self._seen = sum(basis.shape[1] for basis in self._bases)  # the size of T, which is X if there is one block
        ties = (self.count > 1) * self.count * rank**2 * _triangle(self._width)
        self.coefficients = ties + len(links) * _triangle(self._seen)
        self._blocks = [cp.Variable((2 * self._width,) * 2, PSD=True) for _ in range(self.count)]
        self._top = cp.Variable((2 * self._seen,) * 2, PSD=True) if self.count > 1 else self._blocks[0]

    def powers(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Each row's |link @ v|^2, and the constraints on it."""
        width = self._width
        rules = [cp.diag(block)[:width] + cp.diag(block)[width:] == TRACE / width for block in self._blocks]
        if self.count > 1:
            selectors = np.split(np.eye(self._seen), self.count)
            for block, basis, selector in zip(self._blocks, self._bases, selectors, strict=True):
                rules.append(_powers(_probes(selector), self._top) == _powers(_probes(basis.conj().T), block))
        seen = np.hstack([part @ basis for part, basis in zip(self._split(self._links), self._bases, strict=True)])
        return _powers(seen * math.sqrt(width / TRACE), self._top), rules

    def factor(self) -> np.ndarray:
        """V with V V^H = X, once the program is solved."""
        roots = [_root(block) for block in self._blocks]
        if self.count > 1:
            top = np.pad(_root(self._top), ((0, 0), (0, max(0, self._width - self._seen))))
            for index, target in enumerate(np.split(top, self.count)):
                # Turn the block's root so that its projection is its rows of T's root (orthogonal Procrustes).
                projected = self._bases[index].conj().T @ roots[index]
                left, _, right = np.linalg.svd(projected.conj().T @ target, full_matrices=False)
                roots[index] = roots[index] @ left @ right
        return np.vstack(roots)[: self._links.shape[1]] * math.sqrt(self._width / TRACE)

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.hsplit(np.pad(rows, ((0, 0), (0, self.count * self._width - rows.shape[1]))), self.count)


def _triangle(size: int) -> int:
    return size * (2 * size + 1)


def _powers(links: np.ndarray, covariance: cp.Variable) -> cp.Expression:
    """Each row's |row @ v|^2, read from the upper triangle of the real covariance of v."""
    row, column = np.triu_indices(2 * links.shape[1])
    real = np.hstack([links, 1j * links])
    forms = (real[:, row] * real[:, column].conj()).real * np.where(row == column, 1, 2)
    return csr_array(forms) @ covariance[row, column]


def _probes(rows: np.ndarray) -> np.ndarray:
    """r^2 combinations of r rows, whose powers fix the rows' whole r x r covariance."""
    first, second = (rows[index] for index in np.triu_indices(len(rows), 1))
    return np.vstack([rows, (first + second) / math.sqrt(2), (first + 1j * second) / math.sqrt(2)])


def _root(covariance: cp.Variable) -> np.ndarray:
    """A square root of the complex covariance that a real one stands for."""
    real = np.asarray(covariance.value)
    combine = np.kron([1, 1j], np.eye(len(real) // 2))
    values, vectors = np.linalg.eigh(combine @ real @ combine.conj().T)
    return vectors * np.sqrt(np.maximum(values, 0))
