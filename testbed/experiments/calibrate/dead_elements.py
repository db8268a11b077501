"""Which elements, columns or panels do not respond. Those that do drop out, and the rest are tested more closely."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.devices.surface import Surface
from testbed.experiments.calibrate.powers import Read
from testbed.experiments.calibrate.switching import random_opposites, switch_alone, switch_together

STAGES = ((switch_alone, 2), (switch_alone, 4), (switch_together, 6), (switch_together, 16))  # and their rounds
SIGMAS = 6.0  # of the blanks' median over the rounds
# Shares of a typical set's effect. The search ends once it would notice the first: hardly one element in 10,000 lies in
# so deep a fade. It blames none while a set with the second could have gone unnoticed.
CONCLUSIVE, DEAD_SHARE = 3e-4, 0.01
HOPELESS = 0.2  # once sets have switched together, no further stage gets from this share to the second
FADE_SHARE = 1e-4  # the second, for one element at one frequency: Rayleigh fading hides one in 7000 so deeply


@dataclass(frozen=True, eq=False)
class Responses:
    """(S,) for each set. One with no element that is believed to work is neither dead nor unsure."""

    effects: np.ndarray
    """Over a typical set's, on the link where that is largest, of those that it was tried on."""
    dead: np.ndarray
    unsure: np.ndarray
    """No response showed, but a working set could have hidden."""


def find_dead(reads: Sequence[Read], surface: Surface, masks: np.ndarray, rng: np.random.Generator) -> Responses:
    """Tests each of (S, M) separate sets of elements. One in a fade of the first, best link may show on another."""
    masks = masks & ~surface.dead
    suspect = masks.any(axis=1)
    strengths = np.zeros(len(masks))
    typical = noticed = np.inf  # `noticed` is the least effect, over a typical one, that would have been noticed
    levels: list[np.ndarray] = []
    for switch, rounds in STAGES:
        for read in reads:
            if not suspect.any():
                break
            trials = [switch(read, random_opposites(surface, rng), masks[suspect], rng) for _ in range(rounds)]
            effects = np.array([np.mean(trial.sets**2, axis=1) for trial in trials])
            blanks = np.concatenate([np.mean(trial.blanks**2, axis=1) for trial in trials])
            chance = _lower_median(rng.choice(blanks, (rounds, 1000)))
            margin = SIGMAS * chance.std()
            excess = np.maximum(effects.mean(axis=0) - blanks.mean(), 0)
            responds = _lower_median(effects) - chance.mean() > margin
            if read is reads[0]:
                if not levels:  # the upper quartile, since half of the sets may be dead
                    typical = max(float(np.percentile(excess, 75)), 1e-30)
                levels += [trial.levels for trial in trials]
                noticed = margin / (typical * _diversity(surface, np.vstack(levels)))
            strengths[suspect] = np.where(responds | (read is reads[0]), excess / typical, strengths[suspect])
            suspect[suspect] = ~responds
        if switch is switch_together and not CONCLUSIVE < noticed < HOPELESS:
            break
    one_frequency = all(np.allclose(level, level[:, :1], atol=0) for level in levels)
    sure = noticed <= np.where(one_frequency & (masks.sum(axis=1) == 1), FADE_SHARE, DEAD_SHARE)
    return Responses(strengths, suspect & sure, suspect & ~sure)


def _diversity(surface: Surface, levels: np.ndarray) -> float:
    """A two-state element in quadrature with a strong direct path shows only as far as the patterns turn the sum."""
    if len(surface.table) > 2:
        return 1.0
    return float(np.clip(4 * levels.var(axis=0).mean() / np.mean(levels**2), 1e-9, 1))


def _lower_median(values: np.ndarray) -> np.ndarray:
    """Over the first axis. Of two rounds it is the smaller, so that one burst makes no dead set respond."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]
