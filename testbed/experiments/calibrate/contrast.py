"""Whether the surface changes what the radios hear at all. A board acknowledges for its controller alone."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads each of its parts at first use

from testbed.devices.surface import Surface
from testbed.experiments.calibrate.powers import Read
from testbed.experiments.calibrate.switching import random_opposites, switch_alone

ROUNDS, HALVES = 6, 4
RESPONDS = 5.0  # times the floor, which the median of those 24 trials passes by chance once in a thousand times
# Above this floor, as with a noisy power in whole decibels, such a ratio would miss a surface that works. More rounds
# are then taken, until the switches' changes outrank the blanks' with no more than this chance.
NOISY, MOST_ROUNDS, CHANCE = 1e-3, 48, 1e-4
FAINTEST_DB = 10.0  # of the whole surface's effect over noise and movement: below it, no state can be told from another


@dataclass(frozen=True)
class Contrast:
    """Of switching the whole surface, as shares of the link's power."""

    effect: float
    floor: float
    responds: bool

    @property
    def db(self) -> float:
        return float(10 * np.log10(max(self.effect, 1e-15) / self.floor))


def measure_contrast(read: Read, surface: Surface, rng: np.random.Generator) -> Contrast:
    """Random halves stand for the whole, since switching every element may only negate it. Medians keep bursts out."""
    live = np.flatnonzero(~surface.dead)
    trials = []
    while True:
        for _ in range(ROUNDS):
            halves = [np.isin(np.arange(len(surface.dead)), rng.permutation(live)[::2]) for _ in range(HALVES)]
            trials.append(switch_alone(read, random_opposites(surface, rng), np.array(halves), rng))
        effects, blanks, powers = (np.mean(np.vstack(part) ** 2, axis=1) for part in zip(*trials, strict=True))
        power = float(powers.mean()) + 1e-30
        effect = float(np.median(effects)) / power
        floor = max(float(np.median(blanks)) / power, 1e-15)
        if effect >= RESPONDS * floor or floor < NOISY:
            return Contrast(effect, floor, effect >= RESPONDS * floor)
        responds = scipy.stats.mannwhitneyu(effects, blanks, alternative="greater").pvalue < CHANCE
        if responds or len(trials) >= MOST_ROUNDS:
            return Contrast(effect, floor, bool(responds))
