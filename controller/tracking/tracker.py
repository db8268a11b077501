"""Carrying one link's estimate from cycle to cycle, and predicting it."""

from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low

import numpy as np

from controller.estimation.estimate import Estimate
from controller.tracking import means
from controller.tracking.blend import Blend, candidate_errors
from controller.tracking.coherence import Coherence
from controller.tracking.doppler import DopplerSpectrum, kernels
from controller.tracking.means import RunningMeans

HISTORY = 10  # estimates. More gain nothing on Jakes' fading, and follow a change of motion later
RING = HISTORY + 1
DIRECT_SHARE = 0.25  # of the elements' power: the most that a direct path may count, or its stillness would hide them
DIRECT_GROUPS = 4  # but one that is no stronger than so many of the groups hides nothing, and counts in full
LEAST_NOISE = 1e-4  # of the power: phase noise leaves at least this in an estimate, whatever its variance says
SUDDEN = 5.0  # times the usual error beyond the noise: over dozens of gains, smooth motion does not reach that
HARMLESS = 0.02  # an error of this share of the power costs 0.1 dB, so it is no reason to forget the past
SMOOTHING = 0.25  # the share of the newest error in the usual one
FIRST_STEPS, STEPS = 8, 2  # of learning in each cycle: while the history fills, and after
# Extrapolation magnifies each estimate's noise into further directions across the subcarriers, and the solver's time
# grows with their number. So as much as this share of the prediction's error is dropped, if that leaves a low rank.
DROPPED, LOW_RANK = 0.1, 6
HELD, WIENER, MEANS = 0, 1, slice(2, None)  # the predictors, in the order of a blend's weights
PREDICTORS = 2 + means.PREDICTORS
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
    """Predicts by a blend of the newest estimate, a Wiener filter on the last few, and running means over many.

    The filter follows smooth motion, from a Doppler spectrum that it learns. The means serve a channel with a steady
    part, under noise or under motion too fast to follow. Each new estimate judges them all, which sets the blend.

    An error far above the usual one, as when someone steps in, clears the filter's history. The next estimate shows
    whether the change has lasted, and the means then start again, or was a glitch. Until then it is taken to be like
    the last one.
    """

    def __init__(self) -> None:
        self.coherence = Coherence()
        self._spectrum = DopplerSpectrum()
        self._blend = Blend(PREDICTORS)
        self._period_s = 1.0
        self._error: float | None = None  # the usual one of the blend, against the next estimate
        self._lesson: tuple[_Past, np.ndarray, bool] | None = None  # the earlier past, overlaps, whether it was cleared
        self._learnt = 0
        self._was_glitch = False  # of the last sudden change
        self._start((0, 0), 1.0)

    def _start(self, shape: tuple[int, ...], direct_weight: float) -> None:
        self._ring = np.zeros((RING, *shape), np.complex64)
        self._past = _Past()
        self._means = RunningMeans(shape)
        self._direct_weight = direct_weight
        self._power = 1.0
        self._sudden = False

    def update(self, estimate: Estimate, time_s: float) -> None:
        links = np.ascontiguousarray(estimate.links, complex)
        elements, direct = kernels().powers(links)
        elements = max(elements, 1e-6 * direct) + 1e-30
        if self._ring.shape[1:] != links.shape:  # under other groups only the motion holds
            share = max(DIRECT_SHARE, DIRECT_GROUPS / (links.shape[1] - 1))
            self._start(links.shape, min((share * elements / (direct + 1e-30)) ** 0.5, 1.0))
        past = self._past
        power = elements + direct * self._direct_weight**2
        noise = estimate.variance * links.size / power + LEAST_NOISE
        # Each capture has its own phase and delay, so each subcarrier is turned to lie nearest the last estimate.
        choices = links[None] if estimate.mirror is None else np.array([links, estimate.mirror], complex)
        place = next(place for place in range(RING) if place not in past.places)
        kernels().store_aligned(choices, power**-0.5, self._direct_weight, (1, *past.places)[-1], place, self._ring)
        newest = self._ring[place]
        overlaps = (_parts(self._ring) @ _parts(self._ring)[place]).take(past.places).astype(float)
        cleared = bool(past.places) and self._judge(newest, time_s, noise)
        self._lesson = (past, overlaps, cleared) if past.places else None
        self._power = max(elements + direct - estimate.variance * links.size, (elements + direct) / 4)
        if not self._sudden:
            self._means.add(newest, self._power, _weight(noise))
        kept = _Past() if cleared else past
        self._past = kept.then(place, time_s, noise, overlaps[: len(kept.places)])

    def learn(self) -> None:
        """Fits the coherence time and the Doppler spectrum. No prediction waits for them, so call it after the push."""
        if self._lesson is None:
            return
        before, overlaps, cleared = self._lesson
        past = self._past
        self._lesson = None
        lags_s = past.times_s[-1] - before.times_s
        self.coherence.update(lags_s.tolist(), overlaps.tolist(), past.noises[-1], cleared)
        if cleared:
            return
        self._period_s = median_low(later - earlier for earlier, later in pairwise(past.times_s.tolist()))
        self._learnt += 1
        steps = FIRST_STEPS if self._learnt < HISTORY else STEPS
        self._spectrum.learn(past.times_s / self._period_s, past.noises, past.gram, steps)

    def predict(self, start_s: float, end_s: float) -> np.ndarray:
        """(N, G + 1) gains that serve best between two times. Needs one update."""
        weights = self._blend_weights(start_s)
        predictions = self._predictions(start_s + (end_s - start_s) * THIRDS)
        links = np.tensordot(weights.astype(np.complex64), predictions, 1)
        extrapolated = weights[WIENER] * (self._error or 0.0)
        if extrapolated > HARMLESS and min(links.shape) > LOW_RANK + 1:
            kernels().lower_rank(DROPPED * extrapolated, LOW_RANK, links)
        links[:, -1] /= self._direct_weight
        # It keeps the link's power. If not, the solver would take the staler hop for the weaker.
        power = (weights[HELD] + weights[WIENER]) * self._power + weights[MEANS] @ self._means.powers
        return links * float(power / (float(np.vdot(links, links).real) + 1e-30)) ** 0.5

    def _blend_weights(self, start_s: float) -> np.ndarray:
        past, only = self._past, np.eye(PREDICTORS)
        # Soundings too far apart to follow the fading say nothing of how it behaves just after the newest.
        if self.coherence.faded and start_s - past.times_s[-1] < self._period_s / 4:
            return only[HELD]
        if self._sudden and self._was_glitch:
            weights = only[MEANS].T @ self._blend.weights[MEANS]
            return weights / weights.sum()
        if self._sudden:
            return only[HELD]
        if self._blend.cycles or len(past.places) == 1:
            return self._blend.weights
        # The mean of the first two is the better while they differ by less than twice their noise.
        return only[-1 if 2 - 2 * past.gram[0, 1] < 1.5 * past.noises.sum() else HELD]

    def _predictions(self, targets_s: np.ndarray) -> np.ndarray:
        """(PREDICTORS, N, G + 1), each at unit power, for the mean of some times."""
        past, ring = self._past, _parts(self._ring)
        weights = np.zeros(RING, np.float32)
        times, targets = past.times_s / self._period_s, targets_s / self._period_s
        weights.put(past.places, self._spectrum.weights(times, past.noises, targets) if len(times) > 1 else 1)
        predictions = np.vstack([ring[past.places[-1]], weights @ ring, self._means.predictions()])
        predictions /= np.sqrt(np.vecdot(predictions, predictions))[:, None] + 1e-30
        return predictions.view(np.complex64).reshape(PREDICTORS, *self._ring.shape[1:])

    def _judge(self, newest: np.ndarray, time_s: float, noise: float) -> bool:
        """Sets the predictors against a new estimate. Returns whether the filter's history no longer holds."""
        past = self._past
        errors = candidate_errors(self._predictions(np.array([time_s])), newest)
        if self._sudden:
            self._sudden = False
            self._was_glitch = bool(errors[-1] < errors[0])  # the longest mean, which has left it out, beats holding it
            if self._was_glitch:
                return True
            self._means = RunningMeans(newest.shape)
            self._means.add(self._ring[past.places[-1]], self._power, _weight(past.noises[-1]))
        elif len(past.places) > 1:
            error = self._blend.error_in(errors)
            # Over a longer gap than usual the error grows, at most as the gap's fourth power.
            growth = max((time_s - past.times_s[-1]) / self._period_s, 1.0) ** 4
            # The blend's own error counts the sudden changes too, so where they are common they are no surprise.
            usual = np.inf if self._error is None else max(self._error, self._blend.error)
            limit = SUDDEN * max(usual * growth - noise, noise / 2) + HARMLESS
            self._sudden = bool(min(errors[0], error) > limit)
            self._blend.learn(errors)
            counted = min(error, limit)  # so that a burst of motion is one surprise, and not one in every cycle
            self._error = counted if self._error is None else self._error + SMOOTHING * (counted - self._error)
        return self._sudden


def _weight(noise: float) -> float:
    """Of an estimate in a mean. Among estimates that are all good, drift matters more than noise."""
    return 1 / (noise + HARMLESS)


def _parts(gains: np.ndarray) -> np.ndarray:
    """(K, 2 N (G + 1)): a view of (K, N, G + 1) gains as real numbers."""
    return gains.reshape(len(gains), -1).view(np.float32)
