"""The objective: SNRs and bits for given reflections and a given matching."""

import numpy as np

DB_PER_BIT = 10 * float(np.log10(2))


def snrs(links: np.ndarray, reflection: np.ndarray, case: int) -> np.ndarray:
    """(3, N) relay, forward and overheard SNRs of `Channels.links` under a (2, M) reflection."""
    result = np.zeros((3, links.shape[1]))
    for link, slot in enumerate((0, 1, 0)[: case + 1]):
        result[link] = np.abs(links[link, :, :-1] @ reflection[slot] + links[link, :, -1]) ** 2
    return result


def pair_bits(snr: np.ndarray) -> np.ndarray:
    """(N, N): log2(1 + min(relay[p], overheard[p] + forward[q])) at [p, q]."""
    return np.log2(1 + np.minimum(snr[0, :, None], snr[2, :, None] + snr[1]))


def sum_bits(snr: np.ndarray, matching: np.ndarray) -> float:
    """Bits per symbol, summed over the pairs (p, matching[p])."""
    return float(np.log2(1 + np.minimum(snr[0], snr[2] + snr[1, matching])).sum())


def db_per_subcarrier(bits: float, subcarriers: int) -> float:
    """A difference of sum_bits as dB per subcarrier."""
    return DB_PER_BIT * bits / subcarriers
