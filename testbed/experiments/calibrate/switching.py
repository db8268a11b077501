"""Whether a set of elements changes what the radios hear.

A board's acknowledgement says only that its controller took a pattern. Here a set of elements is switched and
switched back around a random background: A, B, A. Its effect is the mean square of |B| - (|A| + |A|) / 2 over the
band. Magnitudes need no common phase, and the second difference cancels a steady drift. The same trial with no element
switched gives the floor: noise, gain jitter and what is left of the room's movement. Medians over the rounds keep
bursts of interference out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.devices.surface import Surface
from testbed.experiments.calibrate.powers import Read

HALVES, HALF_ROUNDS = 4, 6  # random halves stand for the whole: switching every element may only negate the signal
RESPONDS = 5.0  # times the floor, which the median of those 24 trials passes by chance once in a thousand times
FAINTEST_DB = 10.0  # of the whole surface's effect over noise and movement: below it, no state can be told from another
STAGES = (2, 6, 24, 96)  # rounds for the sets that have not responded yet
IDLE_TRIALS = 48  # with nothing switched, in each stage
SIGMAS = 6.0  # of the floor's median: no set of some thousands passes by chance
# Of a typical set's effect. The search ends once it would notice the first share, and blames none above the second.
CONCLUSIVE, DEAD_SHARE = 0.003, 0.02
FADE_SHARE = 1e-4  # the second, for one element at one frequency: Rayleigh fading hides one in 7000 so deeply
AT_ONCE = 64  # sets under one background


@dataclass(frozen=True)
class Contrast:
    """Of switching the whole surface, as shares of the link's power."""

    effect: float
    floor: float

    @property
    def responds(self) -> bool:
        return self.effect >= RESPONDS * self.floor

    @property
    def db(self) -> float:
        return float(10 * np.log10(max(self.effect, 1e-15) / self.floor))


@dataclass(frozen=True, eq=False)
class Responses:
    """(S,) for each set. One with no element that is believed to work is neither dead nor unsure."""

    effects: np.ndarray
    """Over a typical set's, on the first link."""
    dead: np.ndarray
    unsure: np.ndarray
    """No response showed, but a working set could have hidden."""


def whole_contrast(read: Read, surface: Surface, rng: np.random.Generator) -> Contrast:
    live = np.flatnonzero(~surface.dead)
    halves = np.array([np.isin(np.arange(len(surface.dead)), rng.permutation(live)[::2]) for _ in range(HALVES)])
    effects, idle, backgrounds = _trials(read, surface, halves, HALF_ROUNDS, rng)
    power = float(np.mean(backgrounds**2)) + 1e-30
    return Contrast(float(np.median(effects)) / power, max(float(np.median(idle)) / power, 1e-15))


def find_dead(reads: Sequence[Read], surface: Surface, masks: np.ndarray, rng: np.random.Generator) -> Responses:
    """Tests each of (S, M) sets of elements. One in a fade of the first, best link may show on another."""
    masks = masks & ~surface.dead
    suspect, strengths = masks.any(axis=1), np.zeros(len(masks))
    typical = noticed = np.inf  # `noticed` is the least effect, over a typical one, that would have been noticed
    blamed = np.full(len(masks), DEAD_SHARE)
    for rounds in STAGES:
        for read in reads:
            if not suspect.any():
                break
            effects, idle, backgrounds = _trials(read, surface, masks[suspect], rounds, rng)
            if np.allclose(backgrounds, backgrounds[:, :1], atol=0):  # one power stands for the whole band
                blamed[masks.sum(axis=1) == 1] = FADE_SHARE
            chance = _lower_median(rng.choice(idle.ravel(), (rounds, 1000)))
            floor, margin = chance.mean(), SIGMAS * chance.std()
            if rounds == STAGES[0] and read is reads[0]:  # the upper quartile, since half of the sets may be dead
                typical = max(float(np.percentile(effects.mean(axis=0), 75) - floor), 1e-30)
            if read is reads[0]:
                strengths[suspect] = np.maximum(effects.mean(axis=0) - idle.mean(), 0) / typical
                noticed = margin / (typical * _diversity(surface, backgrounds))
            suspect[suspect] = _lower_median(effects) - floor <= margin
        # The margin falls with the root of the rounds. With two rounds it is too rough to go by.
        hopeless = noticed * (rounds / STAGES[-1]) ** 0.5 > 2 * DEAD_SHARE
        if rounds > STAGES[0] and (noticed < CONCLUSIVE or hopeless):
            break
    return Responses(strengths, suspect & (noticed <= blamed), suspect & (noticed > blamed))


def _diversity(surface: Surface, backgrounds: np.ndarray) -> float:
    """A two-state element in quadrature with a strong direct path shows only as far as the backgrounds turn the sum."""
    if len(surface.table) > 2:
        return 1.0
    return float(np.clip(4 * backgrounds.var(axis=0).mean() / (np.mean(backgrounds**2) + 1e-30), 1e-9, 1))


def _trials(
    read: Read, surface: Surface, masks: np.ndarray, rounds: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(rounds, S) effects of (S, M) masks, (rounds, X) of switching nothing, and the backgrounds' magnitudes."""
    opposite = np.abs(surface.table[:, None] - surface.table).argmax(axis=1)
    trials = np.vstack([masks, np.zeros((max(IDLE_TRIALS // rounds, 1), masks.shape[1]), bool)])
    effects, backgrounds = np.empty((rounds, len(trials))), []
    for effect in effects:
        for chosen in np.array_split(rng.permutation(len(trials)), -(-len(trials) // AT_ONCE)):
            (background,) = surface.random_patterns(1, rng)
            patterns = np.tile(background, (2 * len(chosen) + 1, 1))
            patterns[1::2] = np.where(trials[chosen], opposite[background], background)
            heard = np.sqrt(read(patterns))
            effect[chosen] = np.mean((heard[1::2] - (heard[:-1:2] + heard[2::2]) / 2) ** 2, axis=1)
            backgrounds.append(heard[0])
    return effects[:, : len(masks)], effects[:, len(masks) :], np.array(backgrounds)


def _lower_median(values: np.ndarray) -> np.ndarray:
    """Over the first axis. Of two rounds it is the smaller, so that one burst makes no dead set respond."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]
