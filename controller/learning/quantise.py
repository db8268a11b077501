"""From a network's continuous phases to a surface's states."""

import numpy as np

from controller.states import round_to_states

TURNS = np.exp(1j * np.array([0, 0.1, -0.1, 0.25, -0.25, 0.5, -0.5, 1, -1]))


def quantise(links: np.ndarray, case: int, reflection: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(2, M) states: each slot is rounded after a few common turns, and the best two roundings are kept.

    Pairs of roundings are compared under the matching that sorts the subcarriers, which is exact in case 1.
    """
    states = np.stack([round_to_states(reflection * turn, table) for turn in TURNS], 1)  # (slot, turn, M)
    used = links[: case + 1]
    snr = np.abs(table[states][[0, 1, 0][: case + 1]] @ used[..., :-1].mT + used[:, None, :, -1]) ** 2
    relay, overheard = snr[0], snr[2] if case == 2 else np.zeros_like(snr[0])
    order = np.arange(len(TURNS))[:, None], np.argsort(relay - overheard)
    pairs = np.minimum(relay[order][:, None], overheard[order][:, None] + np.sort(snr[1]))
    return states[(0, 1), divmod(int(np.log1p(pairs).sum(-1).argmax()), len(TURNS))]
