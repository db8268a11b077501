"""The best matching for fixed phases."""

import numpy as np

from controller.rate import pair_bits


def match_exact(snr: np.ndarray) -> np.ndarray:
    """The matching that maximises sum_bits for (3, N) SNRs: sorting without an overheard link, else an assignment."""
    if snr[2].any():
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(pair_bits(snr), maximize=True)[1]
    matching = np.empty(snr.shape[1], np.int64)
    matching[np.argsort(snr[0])] = np.argsort(snr[1])
    return matching
