"""Reading each group's gain from data that crosses a probed surface.

A probe changes one group's reflection by d, and so the response H of a focused surface by g d. That is far too little
to harm the data. The oscillators' phase wanders by as much within a probe, so only the amplitude is used:

    |H + g d| - |H| = Re(u d),    where u = g conj(H) / |H|.

Two probes of a group give both parts of u. With two states there is one probe, which gives the part along H, and that
is all that decides whether the group should flip. Each gain is measured beside its neighbours' real states.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander

from controller.estimation.estimate import Estimate, Interfered, NotFound
from controller.estimation.sweep.denoise import denoise
from controller.ofdm.waveform import Waveform

REFERENCE_SHARE = 0.2  # of the dwells show the pattern unchanged, which follows the channel's own drift
STEPS_A_DWELL = 8  # the grain in which the switching times are found
MOST_CLOCK_ERROR = 0.05  # a ceramic resonator is within 0.5%, and an uncalibrated RC oscillator within a few
FOUND_SIGMAS = 6.0  # noise alone reaches this once in 10^9 tries, and a search makes about 10^5
DWELLS_A_DEGREE = 60  # of the drift's polynomial: a dozen references pin each coefficient down
DRIFT_SHARE = 0.3  # of the amplitude: the most that a followable channel drifts in a probing. It falls as 1 / degree^2
MOST_MISSING = 0.3  # of the groups: with more of them unheard, the pattern would rest on the past


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """What S symbols of known data showed of one link."""

    times: np.ndarray
    """(S,) the middle of each FFT window, in samples."""
    values: np.ndarray
    """(S, N) |H| over the noise."""
    weights: np.ndarray
    """(S, N) their inverse variances."""


@dataclass(frozen=True)
class Timing:
    """When the board switched, in the receiver's samples."""

    start: float
    dwell: float


def probe_toggles(table: np.ndarray, groups: int) -> np.ndarray:
    """(P, G) values to XOR into the groups' states: each group's probes in turn, with rows of zeros as references.

    The references are unevenly spaced, so that the round resembles no shifted copy of itself.
    """
    probes = np.kron(np.eye(groups, dtype=int), np.array(_best_toggles(table))[:, None])
    references = math.ceil(len(probes) * REFERENCE_SHARE / (1 - REFERENCE_SHARE))
    jitter = np.arange(references) ** 2 * (math.sqrt(5) - 1) / 2 % 1
    places = ((np.arange(references) + jitter) * len(probes) / references).astype(int)
    return np.insert(probes, places, 0, axis=0)


def _best_toggles(table: np.ndarray) -> tuple[int, ...]:
    """The two whose changes span the largest area for their size, from whichever state."""
    if len(table) == 2:
        return (1,)
    states = np.arange(len(table))

    def merit(pair: tuple[int, int]) -> float:
        first, second = (table[states ^ toggle] - table for toggle in pair)
        size = np.hypot(np.abs(first), np.abs(second))
        return float(np.min(np.abs((first * second.conj()).imag) / (size + 1e-12)).round(9))

    step = max(len(table) // 16, 1)  # in a fine table, neighbouring states hardly differ
    return max(combinations(range(step, len(table), step), 2), key=merit)


def expected_changes(links: np.ndarray, reflection: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(P,) how far each probe should move the band's amplitude, by (N, G + 1) gains that were known before."""
    response = links[:, :-1] @ reflection + links[:, -1]
    return (changes @ (response.conj() @ links[:, :-1])).real


def find_timing(heard: Amplitudes, expected: np.ndarray, dwell: float, doubt: float = MOST_CLOCK_ERROR) -> Timing:
    """The timing under which the band's amplitude best follows the (P,) `expected` changes. Raises NotFound.

    The board's dwell is within a share `doubt` of `dwell` samples.
    """
    wiggle, weights = _band_wiggle(heard, dwell)
    times = heard.times - heard.times.mean()
    grain = dwell / STEPS_A_DWELL / np.ptp(times)
    reach = math.ceil(doubt / grain)
    dwells = dwell * (1 + grain * np.arange(-reach, reach + 1))

    # For each dwell, fold the symbols into one round, and correlate that with the expected round at every shift.
    template = np.repeat(expected - expected.mean(), STEPS_A_DWELL)
    size = len(template)
    steps = np.floor(times / dwells[:, None] * STEPS_A_DWELL).astype(int) % size
    places = steps + size * np.arange(len(dwells))[:, None]
    folded = np.bincount(places.ravel(), np.tile(weights * wiggle, len(dwells)), size * len(dwells)).reshape(-1, size)
    scores = np.fft.irfft(np.fft.rfft(folded) * np.fft.rfft(template).conj(), size)
    best, shift = np.unravel_index(np.argmax(scores), scores.shape)

    if scores[best, shift] <= FOUND_SIGMAS * np.linalg.norm(weights * wiggle) * template.std():
        raise NotFound("the probes left no trace in the data")
    return Timing(float(heard.times.mean() + shift * dwells[best] / STEPS_A_DWELL), float(dwells[best]))


def _band_wiggle(heard: Amplitudes, dwell: float) -> tuple[np.ndarray, np.ndarray]:
    """(S,) each symbol's amplitude over the whole band, less its slow drift, and (S,) the weights of those."""
    usual = np.sum(heard.weights * heard.values, axis=0) / (heard.weights.sum(axis=0) + 1e-30)
    weights = heard.weights @ usual**2
    amplitudes = (heard.weights * heard.values) @ usual / (weights + 1e-30)
    basis = _drift_basis(heard.times, dwell)
    drift = basis @ np.linalg.lstsq(basis.T * weights @ basis, basis.T * weights @ amplitudes)[0]
    return amplitudes - drift, weights


def _drift_basis(times: np.ndarray, dwell: float) -> np.ndarray:
    """(S, K) polynomials of time."""
    span = np.ptp(times)
    return legvander(2 * (times - times.min()) / span - 1, 1 + int(span / dwell / DWELLS_A_DEGREE))


def estimate_from_probes(
    heard: Amplitudes, timing: Timing, reflection: np.ndarray, changes: np.ndarray, waveform: Waveform, settle: float
) -> Estimate:
    """The gains, turned so that each subcarrier's response to `reflection` is real. Raises Interfered.

    reflection: (G,) of the pattern that was probed.
    changes: (P, G) what each dwell of a round added to it. At most one group changes in a dwell.
    settle: the samples that the elements need after a switch.
    """
    # A window that holds a switch is left out. A step's overlap is within what the timing is good to anyway.
    number, into = np.divmod(heard.times - timing.start, timing.dwell)
    half = waveform.fft_size / 2 - timing.dwell / STEPS_A_DWELL / 2
    clean = (into - half >= settle) & (into + half <= timing.dwell)
    probes = number[clean].astype(int) % len(changes)
    values, weights = heard.values[clean], heard.weights[clean]
    basis = _drift_basis(heard.times, timing.dwell)[clean]

    is_reference = np.count_nonzero(changes, axis=1)[probes] == 0
    if np.count_nonzero(is_reference) < 2 * basis.shape[1]:
        raise Interfered("too few frames arrived to read the probes")
    drift = basis @ _fit_drift(basis[is_reference], values[is_reference], weights[is_reference])
    levels, level_weights = _probe_levels(values - drift, weights, probes, len(changes))
    gains, variances = _gains(levels, level_weights, changes)
    unheard = np.isinf(variances)
    if unheard.mean() > MOST_MISSING:
        raise Interfered(f"lost frames hid the probes of {np.count_nonzero(unheard)} groups")

    response = np.sum(weights * drift, axis=0) / (weights.sum(axis=0) + 1e-30)
    variance = float(variances[~unheard].mean())
    gains[:, unheard] = (gains[:, ~unheard] * reflection[~unheard]).mean(axis=1, keepdims=True) / reflection[unheard]
    links = np.ascontiguousarray(np.column_stack([gains, np.zeros(len(gains))]), np.complex64)
    variance *= denoise(links, variance, waveform)
    links = _with_direct_path(links[:, :-1].astype(complex), response, reflection, variance)
    return Estimate(links, variance, response[None] ** 2, reference_power=response**2, missing=float(unheard.mean()))


def _fit_drift(basis: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(K, N) coefficients by weighted least squares, for each subcarrier. Over lost frames, the fit stays level."""
    weighted = weights.T[:, None, :] * basis.T
    usual = np.sum(weights * values) / (weights.sum() + 1e-30)
    degrees = np.arange(basis.shape[1])
    ridge = np.diag(1e-6 + (degrees**2 / (DRIFT_SHARE * usual + 1e-3)) ** 2)
    return np.linalg.solve(weighted @ basis + ridge, weighted @ values.T[..., None])[..., 0].T


def _probe_levels(
    changes: np.ndarray, weights: np.ndarray, probes: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(P, N) the amplitude's change under each probe, and (P,) the inverse variance of one of those.

    A subcarrier that happened to carry a weak symbol says little, and leans on the band's mean instead.
    """
    members = (probes == np.arange(count)[:, None]).astype(np.float32)
    sums, totals = members @ (weights * changes), members @ weights
    usual = totals.mean(axis=1, keepdims=True) + 1e-30
    band = sums.mean(axis=1, keepdims=True) / usual
    return band + (sums - totals * band) / usual, usual[:, 0]


def _gains(levels: np.ndarray, weights: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, G) solutions u of Re(u d) = level, and their (G,) variances: infinite if a probe went unheard."""
    groups = np.arange(changes.shape[1])[:, None]
    rows = np.nonzero(changes.T)[1].reshape(len(groups), -1)  # each group's probes
    own = changes[rows, groups]
    inverses = np.linalg.pinv(np.stack([own.real, -own.imag], axis=-1))
    parts = inverses @ levels[rows]
    is_heard = weights > 0.05 * np.median(weights) + 1e-20  # less is the faint rest of a symbol under a burst
    noises = np.where(is_heard, 1 / weights, np.inf)[rows]
    return (parts[:, 0] + 1j * parts[:, 1]).T, np.sum(np.sum(inverses**2, axis=1) * noises, axis=1)


def _with_direct_path(gains: np.ndarray, response: np.ndarray, reflection: np.ndarray, variance: float) -> np.ndarray:
    """(N, G + 1). What the groups leave of the response is the direct path, as far as it exceeds their errors' sum."""
    rest = response - gains @ reflection
    power = np.vdot(reflection, reflection).real
    # The references' own error is common to all groups, and about doubles the sum's.
    errors = 2 * variance * power
    direct = rest * max(1 - errors / (np.mean(np.abs(rest) ** 2) + 1e-30), 0)
    return np.column_stack([gains + np.outer(rest - direct, reflection.conj() / power), direct])
