"""Which window of a capture shows which pattern of a sweep."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from controller.estimation.least_squares import design_matrix
from controller.estimation.sweep.switching import kernels
from controller.ofdm.pilots import Pilots
from controller.ofdm.waveform import phasor

# Log-likelihood ratios. With no sweep on the air a start scores s about once in exp(s) tries, and a capture tries one
# start for each pattern: so about one such capture in 20,000 passes.
FOUND_NATS = 10.0
CANDIDATES = 8  # the best starts by amplitude, which are tried with their phases too when none stands out
COMPONENTS = 6  # real dimensions in which those are compared: three taps' worth
MOST_SPIN = 0.5  # radians a window that the carrier offset's estimate may leave
MARGIN_NATS = 6.0  # over the next best start: odds of 400 to 1


@dataclass(frozen=True, eq=False)
class Layout:
    """What follows from a sweep's (P, G) reflections. Equal patterns are of one kind, and the reference is kind 0."""

    kinds: np.ndarray
    """(P,) each pattern's kind."""
    repeats: np.ndarray
    """(kinds,) how often each is shown in a period."""
    repeated: np.ndarray
    """The places in the period whose kind is shown more than once."""
    random: np.ndarray
    """(kinds,) bool: those that stand for random patterns. The reference and its opposite may be focused ones."""
    design: np.ndarray
    """(kinds, G + 1) of +1 where a group is as in the reference and -1 where not, and 1 for the constant."""
    inverse: np.ndarray
    noise_gains: np.ndarray
    """(kinds,) how much of each kind's noise ends in a group's gain, on average."""
    scales: np.ndarray
    """(G,) what turns the gain of a group's sign into that of its reflection."""
    middles: np.ndarray
    """(G,) the mean of its two reflections."""


def layout_of(reflections: np.ndarray) -> Layout:
    """Of one period's (P, G) reflections, with the reference first. Raises InputError if they leave a group unseen."""
    flips = reflections != reflections[0]
    base = reflections[0].astype(complex)
    other = reflections[flips.argmax(axis=0), np.arange(flips.shape[1])]
    return replace(_of_signs(flips.tobytes(), len(flips)), scales=2 / (base - other), middles=(base + other) / 2)


@lru_cache(8)
def _of_signs(raw: bytes, patterns: int) -> Layout:
    flips, kinds, repeats = np.unique(
        np.frombuffer(raw, bool).reshape(patterns, -1), axis=0, return_inverse=True, return_counts=True
    )
    kinds = kinds.ravel()
    design = design_matrix(1.0 - 2 * flips)
    inverse = np.linalg.pinv(design * np.sqrt(repeats)[:, None]) * np.sqrt(repeats)
    random = flips.any(axis=1) & ~(flips.all(axis=1) & (len(flips) > 2))
    repeated = np.flatnonzero(repeats[kinds] > 1)
    noise_gains = np.mean(inverse[:-1] ** 2, axis=0)
    design = design.astype(np.float32)
    inverse = inverse.astype(np.float32)
    ones = np.ones(flips.shape[1], complex)
    return Layout(kinds, repeats, repeated, np.asarray(random), design, inverse, noise_gains, ones, 0 * ones)


def amplitudes(responses: np.ndarray) -> np.ndarray:
    """(P, 4) of (P, N) responses: numbers that no phase or delay changes, each with half a response's noise."""
    features = np.empty((len(responses), 4))
    kernels().band_amplitudes(responses.view(np.float32), features)
    return features


def find_start(pilots: Pilots, layout: Layout, known: np.ndarray | None = None) -> int | None:
    """The place in the period that the first window shows; None if no place, or more than one, stands out.

    Equal patterns must give equal amplitudes. The test is a ratio of variances, of windows that should be equal to
    neighbouring windows, so neither a direct path nor a radio's jitter enters its threshold. `known` holds the
    `amplitudes` of each kind from earlier captures, or NaN.
    """
    period = len(layout.kinds)
    noise = 0.5 / pilots.symbols
    places, known = (layout.repeated, np.empty((0, 4))) if known is None else (np.arange(period), known)
    scores = np.empty(period)
    found = FOUND_NATS + math.log(period)
    features = amplitudes(pilots.responses)
    start, second = kernels().score_starts(features, pilots.usable, layout.kinds, places, known, noise, scores)
    if scores[start] >= max(found, second + 2 * MARGIN_NATS):
        return start
    for candidate in np.argsort(scores)[-CANDIDATES:]:
        scores[candidate] = max(scores[candidate], _coherent_nats(pilots, np.roll(layout.kinds, -candidate)))
    second, best = np.sort(scores)[-2:]
    return int(scores.argmax()) if best >= max(found, second + MARGIN_NATS) else None


def _coherent_nats(pilots: Pilots, kinds: np.ndarray) -> float:
    """The same test on the responses' principal components, less a steady turn. It is slower and more sensitive."""
    usable = np.flatnonzero(pilots.usable)
    order = np.argsort(own := kinds[usable % len(kinds)], kind="stable")
    equal = np.flatnonzero(np.diff(own[order]) == 0)
    if len(equal) < 2:
        return 0.0
    responses = pilots.responses[usable]
    one = order[equal]
    other = order[equal + 1]
    spins = np.linspace(-MOST_SPIN, MOST_SPIN, 201) / (2 * np.pi)
    agreement = phasor(-np.outer(spins, usable[other] - usable[one])) @ np.vecdot(responses[one], responses[other])
    parts = (responses * phasor(-spins[np.argmax(agreement.real)] * usable)[:, None]).view(np.float32)
    steps = np.diff(parts, axis=0)
    # A few steps of subspace iteration from the largest steps find the components well enough.
    components = steps[np.argsort(np.vecdot(steps, steps))[-COMPONENTS:]].T
    for _ in range(3):
        components = np.linalg.qr(steps.T @ (steps @ components))[0]
    features = parts @ components
    near = np.sum((features[one] - features[other]) ** 2, axis=0) / (len(equal) - 0.5)
    far = np.mean(np.concatenate([features[lag:] - features[:-lag] for lag in (2, 3)]) ** 2, axis=0)
    ratios = np.minimum(np.maximum(near, 1 / pilots.symbols) / (far + 1e-30), 1)
    return (len(equal) - 0.5) / 2 * float(np.sum(ratios - 1 - np.log(ratios)))
