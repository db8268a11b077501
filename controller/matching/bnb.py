"""Matching by branch and bound: Algorithm 1 in the paper, as a tree search that backtracks."""

import time

import numpy as np

from controller.rate import pair_bits

TOLERANCE_BITS = 1e-10


def match_bnb(snr: np.ndarray, deadline_s: float = np.inf) -> tuple[np.ndarray, str]:
    """The best matching for (3, N) SNRs and `done`, or the best found by the deadline and `time-limit`.

    A node has paired the first few first-hop subcarriers, and branches on the partner of the next. It is pruned when
    its bound is no better than the incumbent, or when another node has used the same partners to more gain.
    """
    size = snr.shape[1]
    order = np.lexsort((-snr[0], -snr[2]))  # strong overheard links first: they are what loosens the bound
    snr = np.array([snr[0, order], snr[1], snr[2, order]])
    bits = pair_bits(snr)
    incumbent = tuple(order)  # the diagonal
    incumbent_bits = bits[np.arange(size), order].sum()
    most_bits: dict[frozenset[int], float] = {}
    pool: list[tuple[float, float, tuple[int, ...]]] = [(np.inf, 0.0, ())]
    while pool and time.perf_counter() < deadline_s:
        bound, gained, partners = pool.pop()
        if bound <= incumbent_bits + TOLERANCE_BITS:
            continue
        if len(partners) == size:
            incumbent, incumbent_bits = partners, gained
            continue
        free = [q for q in range(size) if q not in partners]
        children = []
        for q in free:
            value, used = gained + bits[len(partners), q], frozenset((*partners, q))
            if value > most_bits.get(used, -np.inf) + TOLERANCE_BITS:
                most_bits[used] = value
                rest = _bound(snr, bits, [other for other in free if other != q])
                children.append((value + rest, value, (*partners, q)))
        pool += sorted(children)
    matching = np.empty(size, np.int64)
    matching[order] = incumbent
    return matching, "time-limit" if pool else "done"


def _bound(snr: np.ndarray, bits: np.ndarray, free: list[int]) -> float:
    """The most that the last len(free) first-hop subcarriers can gain on the partners `free`.

    It is the least of three relaxations: partners may be shared, in either hop, or every overheard link is as strong
    as the strongest, for which best-to-best is optimal.
    """
    if not free:
        return 0.0
    rows = slice(-len(free), None)
    left = bits[rows, free]
    destination = np.sort(snr[1, free]) + snr[2, rows].max()
    best_to_best = np.log2(1 + np.minimum(np.sort(snr[0, rows]), destination)).sum()
    return min(left.max(axis=0).sum(), left.max(axis=1).sum(), best_to_best)
