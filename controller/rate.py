"""A relay's SNRs for given reflections, and the decode-and-forward rate that the paper's methods raise."""

import numpy as np

DB_PER_BIT = 10 * float(np.log10(2))
RELAYS = ("decode", "amplify")


def snrs(links: np.ndarray, reflection: np.ndarray, case: int) -> np.ndarray:
    """(3, N) relay, forward and overheard SNRs of `Channels.links` under a (2, M) reflection.

    A plain link has one row, and a (1, M) reflection.
    """
    result = np.zeros((1 if len(links) == 1 else 3, links.shape[1]))
    for link, slot in enumerate((0, 1, 0)[: min(case + 1, len(links))]):
        result[link] = np.abs(links[link, :, :-1] @ reflection[slot] + links[link, :, -1]) ** 2
    return result


def pair_snr(first: np.ndarray, forward: np.ndarray, overheard: np.ndarray, relay: str) -> np.ndarray:
    """The end-to-end SNR of a pair of subcarriers, from those at the relay (a), forward (b) and overheard (c).

    A relay that decodes gives min(a, b + c). One that amplifies forwards its noise too: a b / (a + b + 1) + c.
    """
    if relay == "decode":
        return np.minimum(first, forward + overheard)
    return first * forward / (first + forward + 1) + overheard


def pair_bits(snr: np.ndarray) -> np.ndarray:
    """(N, N): log2(1 + min(relay[p], overheard[p] + forward[q])) at [p, q]."""
    return np.log2(1 + np.minimum(snr[0, :, None], snr[2, :, None] + snr[1]))


def sum_bits(snr: np.ndarray, matching: np.ndarray) -> float:
    """Bits per symbol, summed over the pairs (p, matching[p]), or over a plain link's subcarriers."""
    end_to_end = snr[0] if len(snr) == 1 else np.minimum(snr[0], snr[2] + snr[1, matching])
    return float(np.log2(1 + end_to_end).sum())


def db_per_subcarrier(bits: float, subcarriers: int) -> float:
    """A difference of sum_bits as dB per subcarrier."""
    return DB_PER_BIT * bits / subcarriers


def ranked_bits(snr: np.ndarray) -> np.ndarray:
    """(P,) sum_bits of (3 or 1, P, N) SNRs, with the subcarriers paired by rank: exact without an overheard link."""
    if len(snr) == 1:
        return np.log2(1 + snr[0]).sum(axis=1)
    relay, forward, overheard = snr
    order = np.argsort(relay - overheard)
    relay, overheard = (np.take_along_axis(powers, order, axis=1) for powers in (relay, overheard))
    return np.log2(1 + np.minimum(relay, overheard + np.sort(forward))).sum(axis=1)
