"""Carrying one link's estimate from cycle to cycle, and predicting it."""

import numpy as np

from controller.estimation.coherence import Coherence
from controller.estimation.doppler import DopplerSpectrum
from controller.estimation.estimate import Estimate

HISTORY = 10  # estimates. More gain nothing on Jakes' fading, and follow a change of motion later
RING = HISTORY + 1
DIRECT_SHARE = 0.25  # of the elements' power: the most that a direct path may count, or its stillness would hide them
LEAST_NOISE = 1e-4  # of the power: phase noise leaves at least this in an estimate, whatever its variance says
SUDDEN = (
    5.0  # times the usual error. Over dozens of gains, smooth motion does not reach that from one cycle to the next
)
HARMLESS = 0.02  # an error of this share of the power costs 0.1 dB, so it is no reason to forget the past
SMOOTHING = 0.25  # the share of the newest error in the usual one
FIRST_STEPS, STEPS = 8, 2  # of learning in each cycle: while the history fills, and after
THIRDS = np.array([1, 3, 5]) / 6  # the middle of each third of an interval


class Tracker:
    """Predicts by Wiener weights on the last few estimates, from a Doppler spectrum that it learns from them.

    Each new estimate also judges the predictor. While that has not been beating the newest estimate, the newest
    estimate is the prediction. An error far above the usual one, as when someone steps in, clears the history.
    """

    def __init__(self) -> None:
        self.coherence = Coherence()
        self._spectrum = DopplerSpectrum()
        self._history = np.zeros((RING, 0, 0), np.complex64)  # a ring; each is scaled to a weighted power of 1
        self._gram = np.zeros((RING, RING))
        self._times_s, self._noises = np.zeros(RING), np.zeros(RING)
        self._places: list[int] = []  # in the ring, oldest first
        self._period_s, self._scale, self._direct_weight = 1.0, 1.0, 1.0
        self._errors: np.ndarray | None = None  # the usual one-step error of the predictor, and of the newest estimate
        self._next = np.zeros(0)  # the weights for an estimate that comes one period after the newest
        self._unlearnt: tuple[list[int], bool] = ([], False)  # what the newest followed, and whether suddenly
        self._learnt = 0

    def update(self, estimate: Estimate, time_s: float) -> None:
        links = estimate.links.astype(np.complex64)
        if self._history.shape[1:] != links.shape:  # under other groups only the motion holds
            self._history, self._places = np.zeros((RING, *links.shape), np.complex64), []
        direct = _power(links[:, -1])
        elements = max(_power(links) - direct, 1e-6 * direct) + 1e-30
        if not self._places:
            self._direct_weight = min((DIRECT_SHARE * elements / (direct + 1e-30)) ** 0.5, 1.0)
        power = elements + direct * self._direct_weight**2
        self._scale = power**0.5
        factors = np.full(links.shape[1], 1 / self._scale, np.float32)
        factors[-1] *= self._direct_weight
        links *= factors
        if self._places:
            links = _aligned(links, estimate.mirror, factors, self._history[self._places[-1]])
        noise = estimate.variance * links.size / power + LEAST_NOISE
        overlaps = self._history.reshape(RING, -1).view(np.float32) @ links.reshape(-1).view(np.float32)
        sudden = self._is_sudden(overlaps[self._places], time_s, noise)
        self._unlearnt = (self._places, sudden)
        place = next(place for place in range(RING) if place not in self._places)
        self._places = [place] if sudden else [*self._places[1 - HISTORY :], place]
        self._history[place], self._times_s[place], self._noises[place] = links, time_s, noise
        self._gram[place] = self._gram[:, place] = overlaps
        self._gram[place, place] = 1

    def learn(self) -> None:
        """Draws the lessons of the newest estimate. No prediction waits for them, so call it after the push."""
        (earlier, sudden), places, newest = self._unlearnt, self._places, self._places[-1]
        if not earlier:
            return
        time_s, overlaps = self._times_s[newest], self._gram[newest, earlier]
        self.coherence.update(time_s - self._times_s[earlier], overlaps, self._noises[newest], sudden)
        if sudden:
            return
        if len(earlier) > 1:
            errors = _errors(self._weights(earlier, np.array([time_s])), overlaps)
            self._errors = errors if self._errors is None else self._errors + SMOOTHING * (errors - self._errors)
        self._period_s = float(np.sort(np.diff(self._times_s[places]))[(len(places) - 2) // 2])
        self._learnt += 1
        steps = FIRST_STEPS if self._learnt < HISTORY else STEPS
        self._spectrum.learn(self._periods(self._times_s[places]), self._noises[places], self._block(places), steps)
        self._next = self._weights(places, np.array([time_s + self._period_s]))

    def predict(self, start_s: float, end_s: float) -> np.ndarray:
        """(N, G + 1) gains that serve best between two times. Needs one update."""
        weights, places = np.zeros(RING, np.float32), self._places
        # Soundings too far apart to follow the fading say nothing of how it behaves just after the newest.
        aliased = self.coherence.faded and start_s - self._times_s[places[-1]] < self._period_s / 4
        if self._errors is None or self._errors[0] >= self._errors[1] or aliased:
            weights[places[-1]] = 1
        else:
            weights[places] = self._weights(places, start_s + (end_s - start_s) * THIRDS)
        parts = self._scale * weights @ self._history.reshape(RING, -1).view(np.float32)
        links = parts.view(np.complex64).reshape(self._history.shape[1:])
        links[:, -1] /= self._direct_weight
        return links

    def _periods(self, times_s: np.ndarray) -> np.ndarray:
        return (times_s - self._times_s[self._places[-1]]) / self._period_s

    def _block(self, places: list[int]) -> np.ndarray:
        return self._gram[places][:, places]

    def _weights(self, places: list[int], targets_s: np.ndarray) -> np.ndarray:
        """For a prediction that keeps the link's power. If not, the solver would take the staler hop for the weaker."""
        times, targets = self._periods(self._times_s[places]), self._periods(targets_s)
        weights = self._spectrum.weights(times, self._noises[places], targets)
        return weights / max(weights @ self._block(places) @ weights, 1e-12) ** 0.5

    def _is_sudden(self, overlaps: np.ndarray, time_s: float, noise: float) -> bool:
        """Whether a new estimate, by its overlaps with the history, is far from where the history led."""
        if self._errors is None or len(overlaps) < 2:
            return False
        # Over a longer gap than usual the error grows, at most as the gap's fourth power.
        growth = max((time_s - self._times_s[self._places[-1]]) / self._period_s, 1.0) ** 4
        limit = SUDDEN * max(self._errors.min() * growth, noise) + HARMLESS
        if len(self._next) == len(overlaps) and _errors(self._next, overlaps).min() <= limit:
            return False
        return bool(_errors(self._weights(self._places, np.array([time_s])), overlaps).min() > limit)


def _errors(weights: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """The squared distance of a new estimate from its prediction, and from the estimate before it."""
    return 2 - 2 * np.array([weights @ overlaps, overlaps[-1]])


def _aligned(links: np.ndarray, mirror: np.ndarray | None, factors: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Each capture has its own phase and delay, so each subcarrier is turned to lie nearest the last estimate."""
    overlaps = np.vecdot(links, last)
    if mirror is not None:
        mirror = (mirror * factors).astype(np.complex64)
        links = np.where((np.abs(np.vecdot(mirror, last)) > np.abs(overlaps))[:, None], mirror, links)
        overlaps = np.vecdot(links, last)
    return np.ascontiguousarray(links * np.exp(1j * np.angle(overlaps))[:, None])


def _power(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
