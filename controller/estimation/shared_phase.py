"""One link's gains from readings that share a phase reference, as a network analyser's do.

Under the reflections r[p] of pattern p, subcarrier n reads

    y[p, n] = g[p] (links[n, :-1] @ r[p] + links[n, -1]) + noise

where g is the slow drift of the cables and the receiver. The patterns are the rows of a Hadamard matrix, so G + 1 of
them, or a few more, separate G groups with the least noise. One of them is shown again and again, which gives g, the
noise, and whether the room has moved.
"""

import math

import numpy as np

from controller.estimation.estimate import Estimate, NotFound, Rejected
from controller.estimation.least_squares import fit_links

REFERENCE_EVERY = 32  # patterns: the repeats add 3% to a sounding
FINDABLE = 1.5  # times the noise, which the readings' variance must pass; noise alone gives 1
MOVED = 0.25  # of the patterns' own effect: a reference that changes more costs the estimate about 1 dB
FAINT_REFERENCE = 0.01  # of a pattern's mean power: a reference so faint shows no drift, and corrects none


def training_flips(groups: int) -> np.ndarray:
    """(P, G) bool: the groups that each pattern switches over. Rows with none are the reference, first and last too.

    This is Paley's construction, from the squares modulo a prime, whose sizes lie closer than the powers of two.
    """
    prime = max(groups, 3)
    while prime % 4 != 3 or any(prime % factor == 0 for factor in range(3, math.isqrt(prime) + 1)):
        prime += 1
    is_square = np.isin(np.arange(prime), np.arange(prime) ** 2 % prime)
    rows = is_square[(np.arange(prime)[:, None] + np.arange(groups)) % prime]
    places = np.linspace(0, prime, max(prime // REFERENCE_EVERY, 2) + 1).round().astype(int)
    return np.insert(rows, places, False, axis=0)


def fit_shared_phase(responses: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
    """From (P, N) responses under the (P, G) reflections of `training_flips`, in order. Raises Rejected."""
    repeats = np.flatnonzero(np.all(reflections == reflections[0], axis=1))
    reference = responses[repeats].mean(axis=0)
    floor = len(reference) * (FAINT_REFERENCE * np.mean(np.abs(responses) ** 2) + noise_variance)
    drift = 1 + (responses[repeats] - reference) @ reference.conj() / (np.vdot(reference, reference).real + floor)
    steady = responses / np.interp(np.arange(len(responses)), repeats, drift)[:, None]

    scatter = float(steady[repeats].var(axis=0, ddof=1).mean())
    spread = float(np.delete(steady, repeats[1:], axis=0).var(axis=0, ddof=1).mean())
    if spread < FINDABLE * min(noise_variance, scatter) + 1e-12 * floor:
        raise NotFound("the patterns do not change the signal")
    if scatter > FINDABLE * noise_variance + MOVED * spread:
        raise Rejected("one pattern read differently each time; the channel may have moved during the sounding")
    return fit_links(steady, reflections, max(scatter, noise_variance))
