"""One link's gains from one capture of a repeating sweep of two-state patterns."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from controller.estimation.denoise import denoise
from controller.estimation.estimate import Estimate, NotFound, Rejected
from controller.estimation.least_squares import design_matrix
from controller.estimation.switching import find_switches
from controller.ofdm.pilots import demodulate, split_symbols
from controller.ofdm.waveform import Waveform, phasor

CANDIDATES = 4  # starts of the sequence that get a full fit, when the best few are close
MISFIT = 0.05  # of the signal's power: more than a radio's distortion or a followable channel's motion explains


@dataclass(frozen=True, eq=False)
class _Layout:
    """What follows from which groups are flipped in each pattern."""

    design: np.ndarray
    """(P, G + 1) of +1 and -1."""
    inverse: np.ndarray
    references: np.ndarray
    """(P,) bool: the patterns equal to the first."""
    distinct: np.ndarray
    pairs: np.ndarray
    """(2, pairs) patterns that are equal."""


def dwell_symbols(dwell_samples: float, waveform: Waveform) -> int:
    """The whole symbols in a dwell, clear of a prefix after one switch and before the next."""
    return int((dwell_samples + 0.5 - 2 * waveform.prefix_samples) // waveform.fft_size)


def estimate_sweep(
    samples: np.ndarray, reflections: np.ndarray, dwell_samples: float, waveform: Waveform, denoised: bool = True
) -> Estimate:
    """From samples free of DC whose noise is 1 per subcarrier, and one period's (P, G) reflections.

    The first pattern is the reference. The capture starts anywhere, and `dwell_samples` is nominal. Raises Rejected.
    """
    flips = reflections != reflections[0]
    layout = _layout(flips.tobytes(), len(flips))
    symbols = dwell_symbols(dwell_samples, waveform)
    length = symbols * waveform.fft_size
    first, dwell = find_switches(samples, max(symbols // 3, 1) * waveform.fft_size, dwell_samples)
    starts = np.rint(first + (dwell - length) / 2 + dwell * np.arange(len(flips))).astype(int)
    if starts[0] < 0 or starts[-1] + length > len(samples):
        raise NotFound("the sweep was not found")
    windows = np.lib.stride_tricks.sliding_window_view(samples, length)[starts]
    pilots = demodulate(split_symbols(windows, waveform), waveform, starts)

    responses = pilots.responses
    fits = [_fit(responses, layout, start, waveform) for start in _likely_starts(responses, layout)]
    residual, gains = min(fits, key=lambda fit: fit[0])
    signal = float(np.vdot(responses, responses).real) / responses.size
    swing = float(np.vdot(gains[:-1], gains[:-1]).real) / waveform.subcarriers
    noise = 1 / symbols
    if swing < 2 * max(residual, noise):
        raise NotFound("the sweep was not found")
    if residual > 3 * noise + MISFIT * signal or pilots.scatter.max() > 3 + 4 * MISFIT * signal:
        raise Rejected("the sweep fits badly")

    variances = max(residual, noise) * np.sum(layout.inverse**2, axis=1)
    links, noise_left = denoise(gains.T, variances, waveform) if denoised else (gains.T.astype(complex), 1.0)
    other = reflections[flips.argmax(axis=0), np.arange(flips.shape[1])]
    half_step = (reflections[0] - other) / 2
    links[:, :-1] /= half_step
    links[:, -1] -= links[:, :-1] @ (other + half_step)
    variance = noise_left * float(np.mean(variances[:-1] / np.abs(half_step) ** 2))
    powers = np.maximum(np.abs(layout.design[layout.distinct] @ gains) ** 2 - noise, 0)
    return Estimate(links, variance, powers)


@lru_cache(16)
def _layout(flips: bytes, patterns: int) -> _Layout:
    flipped = np.frombuffer(flips, bool).reshape(patterns, -1)
    design = design_matrix(1.0 - 2 * flipped)
    _, distinct, kinds = np.unique(flipped, axis=0, return_index=True, return_inverse=True)
    kinds = kinds.ravel()
    equal = (np.flatnonzero(kinds == kind) for kind in np.flatnonzero(np.bincount(kinds) > 1))
    pairs = np.hstack([[same, np.roll(same, 1)] for same in equal])
    inverse = np.linalg.pinv(design).astype(np.float32)
    return _Layout(design.astype(np.float32), inverse, kinds == kinds[0], distinct, pairs)


def _likely_starts(responses: np.ndarray, layout: _Layout) -> np.ndarray:
    """The dwells at which the period may start: those under which equal patterns look equal, whatever their phase."""
    count = len(responses)
    likeness = np.abs(responses @ responses.conj().T)
    power = likeness.diagonal()
    one, other = (layout.pairs[..., None] + np.arange(count)) % count
    costs = np.maximum(power[one] + power[other] - 2 * likeness[one, other], 0).sum(axis=0)
    best = np.argsort(costs)[:CANDIDATES]
    return best[costs[best] <= 2 * costs[best[0]]]


def _fit(responses: np.ndarray, layout: _Layout, start: int, waveform: Waveform) -> tuple[float, np.ndarray]:
    """The residual's variance and the (G + 1, N) gains of the signs, if the period starts at this dwell."""
    count = len(responses)
    steady = _follow_references(responses, np.flatnonzero(np.roll(layout.references, start)), waveform)
    ordered = np.roll(steady, -start, axis=0)
    gains = (layout.inverse @ ordered.view(np.float32)).view(np.complex64)
    error = ordered.view(np.float32) - layout.design @ gains.view(np.float32)
    return float(np.vdot(error, error)) / ((count - len(gains)) * waveform.subcarriers), gains


def _follow_references(responses: np.ndarray, places: np.ndarray, waveform: Waveform) -> np.ndarray:
    """The responses without the common phase and the sampling drift that the reference patterns show."""
    references = responses[places]
    steps = np.angle(np.vecdot(references[:-1], references[1:]))
    phases = np.concatenate([[0], np.cumsum(steps)])
    turned = references * phasor(-phases / (2 * np.pi))[:, None]
    errors = turned * turned.mean(axis=0).conj()
    phases += np.angle(errors.sum(axis=1))

    lag = places - places.mean()
    weights = np.abs(errors).mean(axis=0) + 1e-30
    lever = waveform.bins - weights @ waveform.bins / weights.sum()
    slope = float(lag @ errors.imag @ lever) / (lag @ lag * (weights @ lever**2) + 1e-30)
    spin = lag @ phases / (lag @ lag)
    dwells = np.arange(len(responses))
    common = spin * dwells + np.interp(dwells, places, phases - spin * places)
    radians = common[:, None] + slope * np.outer(dwells - places.mean(), lever)
    return np.ascontiguousarray(responses * phasor(-radians / (2 * np.pi)), np.complex64)
