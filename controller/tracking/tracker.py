"""Carrying one link's estimate from cycle to cycle, and predicting it."""

from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low

import numpy as np

from controller.estimation.estimate import Estimate
from controller.tracking.coherence import Coherence
from controller.tracking.doppler import DopplerSpectrum, kernels

HISTORY = 10  # estimates. More gain nothing on Jakes' fading, and follow a change of motion later
RING = HISTORY + 1
DIRECT_SHARE = 0.25  # of the elements' power: the most that a direct path may count, or its stillness would hide them
LEAST_NOISE = 1e-4  # of the power: phase noise leaves at least this in an estimate, whatever its variance says
SUDDEN = 5.0  # times the usual error: over dozens of gains, smooth motion does not reach that in one cycle
HARMLESS = 0.02  # an error of this share of the power costs 0.1 dB, so it is no reason to forget the past
SMOOTHING = 0.25  # the share of the newest error in the usual one
FIRST_STEPS, STEPS = 8, 2  # of learning in each cycle: while the history fills, and after
# Extrapolation magnifies each estimate's noise into further directions across the subcarriers, and the solver's time
# grows with their number. So as much as this share of the prediction's error is dropped, if that leaves a low rank.
DROPPED, LOW_RANK = 0.1, 6
THIRDS = np.array([1, 3, 5]) / 6  # the middle of each third of an interval


@dataclass(frozen=True, eq=False)
class _Past:
    """The estimates that are kept, oldest first. Each is scaled to a weighted power of 1."""

    places: tuple[int, ...] = ()
    """Where each lies in the ring."""
    times_s: np.ndarray = field(default_factory=lambda: np.zeros(0))
    noises: np.ndarray = field(default_factory=lambda: np.zeros(0))
    gram: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """Their overlaps with each other."""

    def then(self, place: int, time_s: float, noise: float, overlaps: np.ndarray) -> "_Past":
        first = int(len(self.places) == HISTORY)
        gram = np.ones((len(self.places) - first + 1,) * 2)
        gram[:-1, :-1], gram[-1, :-1], gram[:-1, -1] = self.gram[first:, first:], overlaps[first:], overlaps[first:]
        times_s, noises = np.append(self.times_s[first:], time_s), np.append(self.noises[first:], noise)
        return _Past((*self.places[first:], place), times_s, noises, gram)


class Tracker:
    """Predicts by Wiener weights on the last few estimates, from a Doppler spectrum that it learns from them.

    Each new estimate also judges the predictor. While that has not been beating the newest estimate, the newest
    estimate is the prediction. An error far above the usual one, as when someone steps in, clears the history.
    """

    def __init__(self) -> None:
        self.coherence = Coherence()
        self._spectrum = DopplerSpectrum()
        self._ring, self._past = np.zeros((RING, 0, 0), np.complex64), _Past()
        self._period_s, self._power, self._direct_weight = 1.0, 1.0, 1.0
        self._errors: tuple[float, float] | None = None  # the usual ones of the predictor, and of the newest estimate
        self._lesson: tuple[_Past, np.ndarray, bool] | None = None  # the earlier past, overlaps, whether sudden
        self._learnt = 0

    def update(self, estimate: Estimate, time_s: float) -> None:
        links = np.ascontiguousarray(estimate.links, complex)
        if self._ring.shape[1:] != links.shape:  # under other groups only the motion holds
            self._ring, self._past = np.zeros((RING, *links.shape), np.complex64), _Past()
        past, (elements, direct) = self._past, kernels().powers(links)
        elements = max(elements, 1e-6 * direct) + 1e-30
        if not past.places:
            self._direct_weight = min((DIRECT_SHARE * elements / (direct + 1e-30)) ** 0.5, 1.0)
        power = elements + direct * self._direct_weight**2
        self._power, noise = elements + direct, estimate.variance * links.size / power + LEAST_NOISE
        # Each capture has its own phase and delay, so each subcarrier is turned to lie nearest the last estimate.
        choices = links[None] if estimate.mirror is None else np.array([links, estimate.mirror], complex)
        place, last = next(place for place in range(RING) if place not in past.places), (1, *past.places)[-1]
        kernels().store_aligned(choices, power**-0.5, self._direct_weight, last, place, self._ring)
        parts = self._ring.reshape(RING, -1).view(np.float32)
        overlaps = (parts @ parts[place]).take(past.places).astype(float)
        sudden = self._is_sudden(overlaps, time_s, noise)
        self._lesson = (past, overlaps, sudden) if past.places else None
        kept = _Past() if sudden else past
        self._past = kept.then(place, time_s, noise, overlaps[: len(kept.places)])

    def learn(self) -> None:
        """Draws the lessons of the newest estimate. No prediction waits for them, so call it after the push."""
        if self._lesson is None:
            return
        (before, overlaps, sudden), past, self._lesson = self._lesson, self._past, None
        self.coherence.update((past.times_s[-1] - before.times_s).tolist(), overlaps.tolist(), past.noises[-1], sudden)
        if sudden:
            return
        if len(overlaps) > 1:
            errors = _error(self._weights(before, past.times_s[-1:]) @ overlaps), _error(overlaps[-1])
            usual = self._errors or errors
            self._errors = usual[0] + SMOOTHING * (errors[0] - usual[0]), usual[1] + SMOOTHING * (errors[1] - usual[1])
        self._period_s = median_low(later - earlier for earlier, later in pairwise(past.times_s.tolist()))
        self._learnt += 1
        steps = FIRST_STEPS if self._learnt < HISTORY else STEPS
        self._spectrum.learn(past.times_s / self._period_s, past.noises, past.gram, steps)

    def predict(self, start_s: float, end_s: float) -> np.ndarray:
        """(N, G + 1) gains that serve best between two times. Needs one update."""
        weights, past = np.zeros(RING, np.float32), self._past
        # Soundings too far apart to follow the fading say nothing of how it behaves just after the newest.
        aliased = self.coherence.faded and start_s - past.times_s[-1] < self._period_s / 4
        error = 0.0
        if self._errors is None or self._errors[0] >= self._errors[1] or aliased:
            weights[past.places[-1]] = 1
        else:
            weights.put(past.places, self._weights(past, start_s + (end_s - start_s) * THIRDS))
            error = self._errors[0]
        links = (weights @ self._ring.reshape(RING, -1).view(np.float32)).view(np.complex64)
        links = links.reshape(self._ring.shape[1:])
        if error > HARMLESS:
            kernels().lower_rank(DROPPED * error, LOW_RANK, links)
        links[:, -1] /= self._direct_weight
        # It keeps the link's power. If not, the solver would take the staler hop for the weaker.
        return links * (self._power / (float(np.vdot(links, links).real) + 1e-30)) ** 0.5

    def _weights(self, past: _Past, targets_s: np.ndarray) -> np.ndarray:
        """For a prediction of unit power."""
        weights = self._spectrum.weights(past.times_s / self._period_s, past.noises, targets_s / self._period_s)
        return weights / max(weights @ past.gram @ weights, 1e-12) ** 0.5

    def _is_sudden(self, overlaps: np.ndarray, time_s: float, noise: float) -> bool:
        """Whether a new estimate, by its overlaps with the past ones, is far from the last and from the prediction."""
        if self._errors is None or len(overlaps) < 2:
            return False
        # Over a longer gap than usual the error grows, at most as the gap's fourth power.
        growth = max((time_s - self._past.times_s[-1]) / self._period_s, 1.0) ** 4
        limit = SUDDEN * max(min(self._errors) * growth, noise) + HARMLESS
        return _error(overlaps[-1]) > limit and _error(self._weights(self._past, np.array([time_s])) @ overlaps) > limit


def _error(overlap: float) -> float:
    """The squared distance between two sets of gains of unit power."""
    return 2 - 2 * float(overlap)
