"""Blocks of neighbouring elements that share a state, so that fewer patterns sound the surface."""

import math

import numpy as np


def block_groups(shape: tuple[int, int], dead: np.ndarray, most: int) -> np.ndarray:
    """(M,) each element's group, of at most `most` blocks that are as many and as square as can be; -1 if dead."""
    rows, columns = shape
    if most >= np.count_nonzero(~dead):
        most = rows * columns
    grids = [(down, min(columns, most // down)) for down in range(1, min(rows, most) + 1)]
    down, across = max(grids, key=lambda g: (g[0] * g[1], -abs(math.log(rows / g[0] * g[1] / columns))))
    row, column = np.indices(shape).reshape(2, -1)
    blocks = row * down // rows * across + column * across // columns
    groups = np.full(rows * columns, -1)
    groups[~dead] = np.unique(blocks[~dead], return_inverse=True)[1]
    return groups


def spread(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(..., M) from the groups' (..., G) values; 0 for a dead element."""
    return np.where(groups < 0, 0, values[..., groups])


def gather(links: np.ndarray, groups: np.ndarray, dead_reflection: complex) -> np.ndarray:
    """(..., G + 1) gains of the groups from the elements' (..., M + 1). Dead elements join the direct path."""
    members = np.zeros((len(groups) + 1, groups.max() + 2), complex)
    members[np.arange(len(groups)), groups] = np.where(groups < 0, dead_reflection, 1)
    members[-1, -1] = 1
    return links @ members


def share(links: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(..., M + 1) gains of the elements from the groups' (..., G + 1): equal shares, and none for a dead element."""
    members = np.bincount(groups + 1)[groups + 1]
    return np.concatenate([links[..., groups] * (groups >= 0) / members, links[..., -1:]], axis=-1)
