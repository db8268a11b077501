"""The best matching for fixed phases."""

import numpy as np


def match_exact(snr: np.ndarray) -> np.ndarray:
    """The matching that maximises sum_bits for (3, N) SNRs: sorting without an overheard link, else an assignment.

    A plain link's (1, N) has nothing to match, and gets the identity.
    """
    if len(snr) == 1:
        return np.arange(snr.shape[1])
    matching = np.empty(snr.shape[1], np.int64)
    if snr[2].any():
        from controller.kernels.assignment import match

        if not np.isfinite(snr).all():
            raise ValueError("an SNR is NaN or infinite")
        match(np.ascontiguousarray(snr, float), 0, np.inf, matching)
    else:
        matching[np.argsort(snr[0])] = np.argsort(snr[1])
    return matching
