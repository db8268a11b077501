"""The terms of the model: a constant, one for each group of elements, and one for each pair of neighbouring groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads each of its parts at first use

from controller.groups import share

MOST_PAIRS = 2048  # a 32 x 32 surface has 1,984. With more, neighbours are not modelled


@dataclass(frozen=True, eq=False)
class Terms:
    """The response to a pattern is `w[0] + sum(w[g] * x[g]) + sum(w[g, h] * (x[g] * x[h] - c[g, h]))`.

    x[g] is the level of group g's state, less its mean over the table's patterns, and c is the mean of the product. So
    the constant is the mean response, and a prior that shrinks the other terms leaves it alone.
    """

    table: np.ndarray
    """(S,) the reflection of each state."""
    groups: np.ndarray
    """(M,) each element's group. Elements that always had the same state share one. -1 is for those that never
    switched."""
    pairs: np.ndarray
    """(K, 2) the groups that have neighbouring elements."""
    seen: np.ndarray
    """(P, M) the table's patterns."""

    @cached_property
    def leaders(self) -> np.ndarray:
        """(G,) the first element of each group."""
        labels, first = np.unique(self.groups, return_index=True)
        return first[labels >= 0]

    @property
    def plain(self) -> int:
        """The number of terms without those for neighbours, which come last."""
        return 1 + len(self.leaders)

    @cached_property
    def states_used(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.seen[:, self.leaders].ravel()))

    @property
    def two_states(self) -> bool:
        return len(self.states_used) == 2

    @cached_property
    def _scaling(self) -> tuple[complex, complex]:
        """The offset and the step of `reflection = offset + step * level`. Two states get the levels +1 and -1."""
        used = self.table[self.states_used]
        offset = used.mean()
        return offset, used[0] - offset if self.two_states else used.std()

    @cached_property
    def levels(self) -> np.ndarray:
        """(S,) the states' reflections, shifted and scaled to a mean of 0 and a mean square of 1."""
        offset, step = self._scaling
        return ((self.table - offset) / step).astype(np.complex64)

    @cached_property
    def mean_levels(self) -> np.ndarray:
        """(G,) over the table's patterns."""
        return self.levels[self.seen[:, self.leaders]].mean(axis=0)

    @cached_property
    def _mean_products(self) -> np.ndarray:
        return self._products(self.levels[self.seen[:, self.leaders]] - self.mean_levels).mean(axis=0)

    def _products(self, centred: np.ndarray) -> np.ndarray:
        return centred[:, self.pairs[:, 0]] * centred[:, self.pairs[:, 1]]

    def values(self, states: np.ndarray) -> np.ndarray:
        """(P, 1 + G + K) the terms under (P, M) patterns. A group whose members differ gets their mean level."""
        members = np.flatnonzero(self.groups >= 0)
        labels = self.groups[members]
        shares = (1 / np.bincount(labels)[labels]).astype(np.float32)
        averaging = scipy.sparse.csr_array((shares, (labels, members)), (len(self.leaders), len(self.groups)))
        centred = (averaging @ self.levels[states.T]).T - self.mean_levels
        constant = np.ones((len(states), 1), np.complex64)
        return np.hstack([constant, centred, self._products(centred) - self._mean_products])

    def patterns(self, group_states: np.ndarray) -> np.ndarray:
        """(..., M) states from the groups' (..., G). An element that never switched keeps the state that it had."""
        return np.where(self.groups < 0, self.seen[0], group_states[..., self.groups])

    def is_new(self, states: np.ndarray) -> np.ndarray:
        """(P,) whether each pattern splits a group, or switches an element that the table never did."""
        return (self.patterns(states[:, self.leaders]) != states).any(axis=1)

    def links(self, weights: np.ndarray) -> np.ndarray:
        """(N, M + 1) each element's gain at a reflection of 1, with the direct path last, from (1 + G, N) weights.

        A group's members get equal shares. What never switched cannot be told from the direct path, and is part of it.
        """
        offset, step = self._scaling
        gains = weights[1:].T.astype(complex) / step
        direct = weights[0] - gains @ (offset + step * self.mean_levels)
        return share(np.column_stack([gains, direct]), self.groups)


def find_terms(states: np.ndarray, table: np.ndarray, neighbours: np.ndarray) -> Terms:
    """The terms that (P, M) patterns can tell apart. `neighbours` is (K, 2): the pairs of elements that may couple."""
    groups = np.full(states.shape[1], -1)
    numbers: dict[bytes, int] = {}
    for element in np.flatnonzero((states != states[:1]).any(axis=0)):
        groups[element] = numbers.setdefault(states[:, element].tobytes(), len(numbers))
    pairs = np.sort(groups[neighbours], axis=1)
    pairs = np.unique(pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] != pairs[:, 1])], axis=0)
    return Terms(table, groups, pairs if len(pairs) <= MOST_PAIRS else pairs[:0], states)


def grid_neighbours(shape: tuple[int, int]) -> np.ndarray:
    """(K, 2) the elements that are side by side, or one above the other, counted row by row."""
    grid = np.arange(shape[0] * shape[1]).reshape(shape)
    across = np.column_stack([grid[:, :-1].ravel(), grid[:, 1:].ravel()])
    down = np.column_stack([grid[:-1].ravel(), grid[1:].ravel()])
    return np.vstack([across, down])
