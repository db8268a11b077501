"""Whether the surface changes what the radios hear at all. A board acknowledges for its controller alone."""

from dataclasses import dataclass

import numpy as np

from testbed.devices.surface import Surface
from testbed.experiments.calibrate.powers import Read
from testbed.experiments.calibrate.switching import random_opposites, switch_alone

ROUNDS, HALVES = 6, 4
RESPONDS = 5.0  # times the floor, which the median of those 24 trials passes by chance once in a thousand times
FAINTEST_DB = 10.0  # of the whole surface's effect over noise and movement: below it, no state can be told from another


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


def measure_contrast(read: Read, surface: Surface, rng: np.random.Generator) -> Contrast:
    """Random halves stand for the whole, since switching every element may only negate it. Medians keep bursts out."""
    live, trials = np.flatnonzero(~surface.dead), []
    for _ in range(ROUNDS):
        halves = [np.isin(np.arange(len(surface.dead)), rng.permutation(live)[::2]) for _ in range(HALVES)]
        trials.append(switch_alone(read, random_opposites(surface, rng), np.array(halves), rng))
    effects, floors, powers = (np.mean(np.vstack(part) ** 2, axis=1) for part in zip(*trials, strict=True))
    power = float(powers.mean()) + 1e-30
    return Contrast(float(np.median(effects)) / power, max(float(np.median(floors)) / power, 1e-15))
