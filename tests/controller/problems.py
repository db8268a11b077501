"""Random problems, and the objective written out plainly, for testing solvers."""

from itertools import permutations, product

import numpy as np
from scipy.optimize import linear_sum_assignment


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def random_links(seed, subcarriers, elements, snr_db=20, rank=3):
    """(3, N, M + 1) links on which phases in step give about that SNR."""
    rng = np.random.default_rng(seed)
    links = normal(rng, 3, subcarriers, rank) @ normal(rng, 3, rank, elements + 1)
    return links * 10 ** (snr_db / 20) / np.abs(links).sum(axis=2).mean()


def bits_of_pairs(links, case, first, second):
    """[..., p, q] for reflections of shape (..., M)."""
    relay, forward, overheard = (
        np.abs(phases @ link[:, :-1].T + link[:, -1]) ** 2
        for link, phases in zip(links, (first, second, first), strict=True)
    )
    both = (case - 1) * overheard[..., :, None] + forward[..., None, :]
    return np.log1p(np.minimum(relay[..., :, None], both)) / np.log(2)


def value(links, case, reflection, matching=None):
    bits = bits_of_pairs(links, case, *reflection)
    matching = linear_sum_assignment(bits, maximize=True)[1] if matching is None else matching
    return bits[np.arange(len(bits)), matching].sum()


def exhaustive(links, case, table, matchings=None):
    """The best sum_bits over every state of every element, and every matching."""
    rows = np.arange(links.shape[1])
    patterns = np.array(list(product(table, repeat=links.shape[2] - 1)))
    bits = bits_of_pairs(links, case, patterns[:, None], patterns[None])
    return max(bits[..., rows, list(matching)].sum(axis=-1).max() for matching in matchings or permutations(rows))


def loss_db(best, found, links):
    return 3.0103 * (best - found) / links.shape[1]
