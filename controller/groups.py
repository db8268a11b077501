"""Groups of elements that share a state, so that fewer patterns sound the surface."""

import math

import numpy as np
import scipy  # which loads each of its parts at first use, so that a run that needs none starts sooner

MOST_SUITED = 4096  # elements, for `suited_groups`, which holds a number for every pair
ROUNDS = 32  # of exchanges for each member of a group; more gain under 0.1 dB
MOST_ROUNDS = 1024
RANK = 8  # a link's gains over the subcarriers have no more independent parts than the room has taps
REACH = 1.5  # in group sizes: the distance at which two elements' agreement counts for 1 / e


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


def suited_groups(gains: np.ndarray, shape: tuple[int, int], groups: np.ndarray) -> np.ndarray:
    """(M,) groups of the same sizes as `groups`, whose members are in phase under the (links, N, M) measured gains.

    Two elements agree by Re(g[i] conj(g[j])), plus its mean over all pairs that lie the same way apart. That mean is
    the geometry's part, which outlasts the fading. Agreement counts for less with distance, since near neighbours stay
    in phase when a radio moves. Each round takes one member from every group, and puts them back in the best order.
    """
    live = np.flatnonzero(groups >= 0)
    labels, sizes = groups[live], np.bincount(groups[live])
    agreement = _agreement(gains * (groups >= 0), shape, live, REACH * sizes.max())
    starts, rng = np.cumsum(sizes) - sizes, np.random.default_rng(0)
    members = np.argsort(labels, kind="stable")
    for _ in range(min(ROUNDS * sizes.max(), MOST_ROUNDS)):
        places = starts + rng.integers(sizes)
        taken = members[places]
        with_members = agreement[np.ix_(taken, members)]
        with_members[:, places] = 0
        scores = np.add.reduceat(with_members, starts, axis=1)
        members[places[scipy.optimize.linear_sum_assignment(scores, maximize=True)[1]]] = taken
    suited = groups.copy()
    suited[live[members]] = np.sort(labels)
    return suited


def _agreement(gains: np.ndarray, shape: tuple[int, int], live: np.ndarray, reach: float) -> np.ndarray:
    """(L, L) between the live elements. Each link counts alike, however strong."""
    strongest = (np.linalg.eigh(link @ link.conj().T)[1][:, -RANK:].conj().T @ link for link in gains)
    parts = np.vstack([part / (np.linalg.norm(part) + 1e-300) for part in strongest])
    padded = (2 * shape[0], 2 * shape[1])

    def autocorrelation(rows: np.ndarray) -> np.ndarray:
        return scipy.fft.ifft2(np.sum(np.abs(scipy.fft.fft2(rows.reshape(-1, *shape), padded)) ** 2, axis=0)).real

    by_offset = autocorrelation(parts) / autocorrelation(np.isin(np.arange(gains.shape[-1]), live)).clip(1)
    down, across = (np.subtract.outer(place, place) for place in np.array(np.unravel_index(live, shape), np.int16))
    own = np.vstack([parts.real, parts.imag])[:, live].astype(np.float32)
    return (own.T @ own + by_offset.astype(np.float32)[down, across]) * np.exp(-np.hypot(down, across) / float(reach))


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
