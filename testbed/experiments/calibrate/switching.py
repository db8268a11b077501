"""How the received amplitude changes when a set of elements switches, beside blank trials in which nothing does.

A blank gets the same noise, gain jitter, bursts and movement as a set that is dead. Every trial reads A, B and A again,
so that a steady drift cancels. Both methods take (2, M) patterns, and switch each of (S, M) masks from the first to the
second.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from testbed.devices.surface import Surface
from testbed.experiments.calibrate.powers import Read
from testbed.lab.patterns import opposites

BLANKS = 8  # beside the sets that switch alone
CODES = hadamard(16)[:, 1:]
AT_ONCE = 11  # sets that switch together; the other codes are blanks


class Changes(NamedTuple):
    sets: np.ndarray
    """(S, bands)."""
    blanks: np.ndarray
    levels: np.ndarray
    """(any, bands) the amplitudes around which they were found."""


def random_opposites(surface: Surface, rng: np.random.Generator) -> np.ndarray:
    """(2, M): a random pattern, and the one in which each element is as different as it can be."""
    (pattern,) = surface.random_patterns(1, rng)
    return np.array([pattern, opposites(surface.table)[pattern]])


def switch_alone(read: Read, patterns: np.ndarray, masks: np.ndarray, rng: np.random.Generator) -> Changes:
    """One set at a time. A trial is so short that movement hardly shows."""
    trials = np.vstack([masks, np.zeros((BLANKS + len(masks) // BLANKS, masks.shape[1]), bool)])
    order = rng.permutation(len(trials))
    shown = np.tile(patterns[0], (2 * len(trials) + 1, 1))
    shown[1::2] = np.where(trials[order], patterns[1], patterns[0])
    heard = np.sqrt(read(shown))
    found = (heard[1::2] - (heard[:-1:2] + heard[2::2]) / 2)[np.argsort(order)]
    return Changes(found[: len(masks)], found[len(masks) :], heard[:1])


def switch_together(read: Read, patterns: np.ndarray, masks: np.ndarray, rng: np.random.Generator) -> Changes:
    """Separate sets, each by its own column x of a Hadamard matrix, which leaves 12 dB less noise.

    The power is |c + sum of x g|^2, so a row's power less that of its negative is exactly 4 sum of x Re(conj(c) g), and
    each column picks out its own term. In a room that moves, strong sets leak into the other columns.
    """
    sets = []
    blanks = []
    levels = []
    order = rng.permutation(len(masks))
    for chosen in np.array_split(order, -(-len(masks) // AT_ONCE)):
        codes = rng.permutation(rng.permutation(CODES), axis=1) * rng.choice([-1, 1], CODES.shape[1])
        signs = np.stack([codes, -codes, codes], axis=1).reshape(-1, codes.shape[1])[:, : len(chosen)]
        powers = read(np.where((signs > 0) @ masks[chosen], patterns[1], patterns[0]))
        levels.append(np.sqrt(np.maximum(powers.mean(axis=0), 1e-30)))
        found = codes.T @ ((powers[::3] + powers[2::3]) / 2 - powers[1::3]) / (2 * len(codes) * levels[-1])
        sets.append(found[: len(chosen)])
        blanks.append(found[len(chosen) :])
    return Changes(np.vstack(sets)[np.argsort(order)], np.vstack(blanks), np.array(levels))
