"""Whether a reading still shows the patterns before its own, and how long to wait so that it does not.

Slow elements do that, and so does a meter that averages, refreshes slowly or returns its previous reading. Two
patterns alternate by SEQUENCE, which is played twice. The difference between the two passes is noise and movement. The
readings of one pattern may differ by no more than that, whatever came before them: an analysis of variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import scipy  # which loads each of its parts at first use, so that a run that needs none starts sooner

SEQUENCE = np.array([1, 1, 1, 0, 1, 0, 0])  # of maximal length: each place follows a different three
LEAD_IN = 3  # patterns, so that the first pass has the same history as the second
TRIALS = 4  # of two passes each, at most: they show a lag whose step is twice the noise
CANDIDATES = 8  # random patterns, of which the strongest and the weakest serve if the first two are too alike
CHANCE = 1e-4  # that noise alone passes a test
# Shares of the step between the two patterns, as rms. The first moves a pattern 10 dB under the mean by 0.3 dB.
# Readings that scatter by less than the second are clean enough to show it.
HARMLESS, CLEAN = 0.007, 0.1
LARGE_STEP = 0.35  # of the larger magnitude: 4 dB, which no rounding hides
BLIND_WAIT_S = 0.15  # tried if the patterns leave no trace at all: a Wi-Fi card reports a level every 0.1 s
MOST_WAIT_S = 2.0
MARGIN = 1.5  # on the wait that passed the test, for the tail of an exponential that noise hid
STEPS_DB = (1.0, 0.5, 0.25, 0.1)  # to which a power may be rounded, as a Wi-Fi card's is to the first


@dataclass(frozen=True)
class Lag:
    readings: int = 0
    """After a switch, that still show the pattern before."""
    reading_s: float = 0.0
    """From one pattern's reading to the next: the resolution."""
    cured: bool = True
    """False if no wait helped."""
    margin: float = 1.0

    @property
    def extra_s(self) -> float:
        return self.readings * self.reading_s

    @property
    def wait_s(self) -> float:
        return self.margin * self.extra_s


class _Readings(Enum):
    FOLLOW = auto()
    LAG = auto()
    SHOW_NOTHING = auto()
    ARE_SPOILT = auto()


Read = Callable[[np.ndarray, Lag], tuple[np.ndarray, float]]
"""Shows (P, M) patterns in turn, waiting out this lag each time.

Returns the (P, bands) magnitudes, with NaN where they were spoilt, and the time that one pattern took.
"""


def measure_lag(read: Read, candidates: np.ndarray, known: Lag) -> Lag:
    """Doubles the wait, from the one already known, until the readings follow the (CANDIDATES, M) random patterns."""
    test = _Test(read, candidates)
    verdict = test.judge(known)
    first = lag = known if known.readings else Lag(0, test.reading_s)
    if verdict is _Readings.SHOW_NOTHING:
        blind = Lag(int(BLIND_WAIT_S / first.reading_s), first.reading_s)
        if blind.readings <= 2 * first.readings + 1:
            return first
        test.choose_pair(blind)
        if test.judge(blind, TRIALS // 2) is not _Readings.FOLLOW:
            return first  # the surface is faint, which is not this test's to say
        verdict = test.judge(first)
    while verdict in (_Readings.LAG, _Readings.SHOW_NOTHING):
        if verdict is _Readings.SHOW_NOTHING and lag.extra_s > 2 * BLIND_WAIT_S:
            return first
        if lag.readings and 2 * lag.extra_s > MOST_WAIT_S:
            return replace(first, cured=False)
        lag = Lag(2 * lag.readings + 1, lag.reading_s)
        verdict = test.judge(lag)
    return first if lag is first else replace(lag, margin=MARGIN)


class _Test:
    def __init__(self, read: Read, candidates: np.ndarray) -> None:
        self.reading_s = 0.0
        self._read = read
        self._candidates = candidates
        self._pair = candidates[:2]
        self._is_chosen = False

    def choose_pair(self, lag: Lag) -> None:
        """Each candidate is read twice, so that a lag of one reading does not mislead."""
        levels = self._read(self._candidates.repeat(2, axis=0), lag)[0][1::2].mean(axis=1)
        if np.isfinite(levels).any():
            self._pair = self._candidates[[np.nanargmin(levels), np.nanargmax(levels)]]
        self._is_chosen = True

    def judge(self, lag: Lag, trials: int = TRIALS) -> _Readings:
        order = np.concatenate([SEQUENCE[-LEAD_IN:], SEQUENCE, SEQUENCE])
        verdict = _Readings.ARE_SPOILT
        found = []
        held = 0
        for _ in range(trials):
            magnitudes, reading_s = self._read(self._pair[order], lag)
            self.reading_s = max(reading_s, 1e-6)
            if np.isnan(magnitudes).any():
                continue
            found.append(_variances(magnitudes[LEAD_IN:]))
            step, history, noise = np.mean(found, axis=0)
            held += _held_over(magnitudes[:, 0], order)
            remembers = history > HARMLESS**2 * step and _stands_out(history, len(SEQUENCE) - 2, noise, len(found))
            if remembers or held > 1:
                return _Readings.LAG
            # The step is a difference of two means, of 8 readings and of 6.
            follows = _stands_out(step / (1 / 8 + 1 / 6), 1, max(noise, history), len(found))
            verdict = _Readings.FOLLOW if follows else _Readings.SHOW_NOTHING
            is_clean = follows and noise < CLEAN**2 * step
            # Once a lag is known, every trial is spent on finding what is left of it.
            if is_clean and history < max(HARMLESS**2 * step, 0 if lag.readings else 2 * noise):
                break
            if not (is_clean or self._is_chosen):
                self.choose_pair(lag)
                found = []
        return verdict


def _variances(magnitudes: np.ndarray) -> tuple[float, float, float]:
    """Of two passes' (2 P, bands) magnitudes: the squared step, and the mean squares due to history and to noise."""
    passes = magnitudes.reshape(2, len(SEQUENCE), -1)
    places = passes.mean(axis=0)
    patterns = np.array([places[np.equal(SEQUENCE, pattern)].mean(axis=0) for pattern in (0, 1)])
    step = np.mean((patterns[1] - patterns[0]) ** 2)
    history = 2 * np.mean((places - patterns[SEQUENCE]) ** 2) * len(SEQUENCE) / (len(SEQUENCE) - 2)
    noise = np.mean((passes[0] - passes[1]) ** 2) / 2
    least = max(rounding_variance(magnitudes[:, 0]), 1e-12) * np.mean(places**2)
    return float(step), float(history), float(max(noise, least))


def rounding_variance(amplitudes: np.ndarray) -> float:
    """Of an amplitude, over its power. Rounded readings repeat exactly, which would pass for having no noise."""
    apart_db = np.diff(20 * np.log10(amplitudes[amplitudes > 0]))
    step_db = next((step for step in STEPS_DB if np.allclose(apart_db / step, np.round(apart_db / step), 0, 1e-4)), 0)
    return (step_db * np.log(10) / 20) ** 2 / 12


def _held_over(magnitudes: np.ndarray, order: np.ndarray) -> int:
    """How many of (P,) magnitudes equal the one before, across a switch that is far too large for that.

    A meter that refreshes by its own clock lags only now and then, which would otherwise pass for noise.
    """
    usual = np.array([np.median(magnitudes[order == pattern]) for pattern in (0, 1)])
    scatter = np.median(np.abs(magnitudes - usual[order]))
    if np.ptp(usual) < max(LARGE_STEP * usual.max(), 10 * scatter):
        return 0
    return int(np.count_nonzero((np.diff(magnitudes) == 0) & (np.diff(order) != 0)))


def _stands_out(mean_square: float, freedom: int, noise: float, trials: int) -> bool:
    """The F test. Each reading counts once, and not each band, since jitter and movement are common to them."""
    return mean_square > noise * scipy.special.fdtri(trials * freedom, trials * len(SEQUENCE), 1 - CHANCE)
