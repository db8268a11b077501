"""Sounding with few readings: each batch of patterns is chosen from what the earlier ones showed.

A few random patterns at each end of a sounding measure the baseline. Every other pattern is the best one under the
belief, with those elements switched that a draw from the belief would most like to switch. Staying near the best keeps
the readings strong and nearly in phase, which is what makes a power linear in the gains.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from controller.estimation.estimate import Estimate, Interfered, NotFound, Rejected
from controller.estimation.sequential.belief import ANCHOR_AMONG, DRAWS, Belief, Readings

RANDOM_PATTERNS, READINGS_A_RANDOM = (1, 3), 16  # at each end of a sounding: one reading in 16, within these limits
MEMORY = 400, 1024  # readings kept: a sounding's, within these limits. A fit's time grows as their cube
BATCH, BATCH_SHARE = 8, 1 / 16  # patterns between two fits: more, once the fits are long
WORTH_KEEPING = 0.5  # a belief whose correlation with the channel has jumped below this misleads more than it helps
BOLDNESS = 0.25  # of a draw's error. In full, most of a pattern would change, and its phase be unknown
SWITCHED = 0.04, 0.4  # the share of elements switched: the least, and the most that noise may ask for
REVISITED = 2  # more are switched from the second sounding on: those left alone longest, whose drift would go unseen
QUADRATURE_TRUST = 0.5  # so that a pattern at right angles to the best seems 6 dB weaker than the belief has it
WANTED_SNR = 10.0  # of the change that the switched elements make to a reading
MOST_TURN_RAD = 0.3  # by which they may turn its phase, to get that
CLEAR_VARIATION = 4.0  # patterns have changed the signal if its variance is this many times the noise and the jitter
ROUGH = 0.5  # of their variance, by which readings miss their neighbours' mean: 1.5 if unrelated, near 0 for a drift
CLEAR_JUMP = 10.0  # times the usual miss, which a drift passes about once in a hundred

Read = Callable[[np.ndarray], Sequence[Readings]]
"""Shows (P, M) patterns in turn, and returns each link's readings. One that was spoilt has SNRs of NaN."""


class Search:
    """Of one slot, whose first link is the one to strengthen. It keeps its beliefs from one sounding to the next."""

    def __init__(
        self, shape: tuple[int, int], dead: np.ndarray, table: np.ndarray, readings: int, rng: np.random.Generator
    ) -> None:
        self._shape = shape
        self._dead = dead
        self._table = table
        self.readings = readings
        self._rng = rng
        self._memory = int(np.clip(readings, *MEMORY))
        self._beliefs: dict[int, Belief] = {}
        self._opening: Sequence[Readings] = ()
        self._closing: Sequence[Readings] = ()
        self._chosen: dict[int, Readings] = {}  # each link's latest in this sounding, which outlast a dropped belief
        self._fresh = Counter[int]()  # each link's good readings in this sounding
        self._breakdowns: dict[int, Rejected] = {}  # of each link's fit, in this sounding
        self._sounding_s = 0.0
        self._soundings = 0
        self._idle = np.zeros(len(dead))  # how many patterns ago each element was last switched
        self.best = np.zeros(len(dead), int)
        """(M,) the best states under the belief."""

    def sound(self, read: Read) -> Iterator[int]:
        """Shows exactly `readings` patterns, and yields how many so far after each batch."""
        size = int(np.clip(self.readings // READINGS_A_RANDOM, *RANDOM_PATTERNS))
        opening, closing = self._rng.integers(len(self._table), size=(2, size, len(self._dead))) * ~self._dead
        self._opening = [readings.good() for readings in read(opening)]
        self._chosen = {}
        self._fresh = Counter()
        self._breakdowns = {}
        left = self.readings - 2 * size
        if not self._beliefs and len(random := self._opening[0]):
            self.best = random.patterns[np.log1p(random.snr).sum(axis=1).argmax()]
        while left:
            yield self.readings - size - left
            known = len(self._beliefs[0].readings or ()) if 0 in self._beliefs else 0
            batch = max(2, min(BATCH, self.readings // 4), int(BATCH_SHARE * min(known, 4 * self.readings)))
            patterns = self._choose(min(batch, left))
            left -= len(patterns)
            # The closing patterns share a batch, and so a gain and a noise floor, with the last that are chosen.
            shown = read(patterns if left else np.vstack([closing, patterns]))
            split = 0 if left else size
            self._closing = [readings.good(slice(split)) for readings in shown]
            for link, readings in enumerate(shown):
                self._update(link, readings.good(slice(split, None)))
        self._soundings += 1
        yield self.readings

    def earlier_readings(self, link: int) -> int:
        """How many readings of earlier soundings the link's estimate rests on."""
        return max(len(self._beliefs[link].readings or ()) - self._fresh[link], 0)

    def estimate(self, link: int) -> Estimate:
        """After a sounding. It predicts patterns near the best one well, and others only roughly. Raises Rejected."""
        if link in self._breakdowns:
            raise self._breakdowns[link]
        belief = self._beliefs.get(link)
        fresh = self._fresh[link]
        random = self._opening[link].then(self._closing[link], self.readings)
        too_few = not (fresh and len(random)) or 2 * (fresh + len(random)) < self.readings
        if belief is None or belief.readings is None or too_few:
            raise Interfered("interference destroyed most readings")
        latest = belief.readings.snr[-min(fresh, ANCHOR_AMONG) :]
        bands = belief.bands
        if not _differ(belief, self._chosen[link], self._closing[link] or random):
            del self._beliefs[link]
            raise NotFound("the patterns do not change the signal")
        links = self._trusted(belief) * np.append(~self._dead, True)
        links[:, -1] -= links[:, :-1].sum(axis=1) * self._table.mean()
        level = latest.mean(axis=0) + 1e-12
        ripple = np.sqrt(level / bands.pool(level)[bands.of])
        variance = np.mean(np.abs(belief.errors(DRAWS, self.best, self._rng)[..., :-1]) ** 2)
        powers = np.resize(random.snr, (2 * RANDOM_PATTERNS[1], len(level)))
        return Estimate(links[bands.of] * ripple[:, None], float(variance), powers)

    def _trusted(self, belief: Belief) -> np.ndarray:
        """The mean, with the gains' parts at right angles to the best pattern's response shrunk if they are unseen.

        Under two states, readings near the best pattern hardly show those parts, and a drift that lasts for several
        soundings leaks into them. A solver would then leave for a far pattern that only looks better.
        """
        if len(self._table) > 2 or self._soundings < 2:
            return belief.mean
        steps = np.append(np.full(len(self._dead), self._table[0] - self._table[1]), 1)
        turns = np.exp(1j * (np.angle(steps) - np.angle(belief.responses(self.best[None]))))
        aligned = belief.mean * turns
        return (aligned.real + 1j * QUADRATURE_TRUST * aligned.imag) / turns

    def _update(self, link: int, new: Readings) -> None:
        if len(new) > 1 and not self._sounding_s:
            self._sounding_s = max(float(np.median(np.diff(new.times_s))), 1e-6) * self._memory / 2
        if not (len(new) and self._sounding_s):
            return
        belief = self._beliefs.get(link)
        still_true = belief.still_true(new, self._rng) if belief else 0.0
        if belief is None or still_true < WORTH_KEEPING:
            power = float(np.vstack([self._opening[link].snr, new.snr[:1]]).mean() + new.variances.mean())
            belief = Belief(self._shape, self._dead, self._table, power, self._memory)
            still_true = 1.0
        try:
            belief.update(new, self._sounding_s, still_true)
        except Rejected as error:
            self._beliefs.pop(link, None)
            self._breakdowns[link] = error
            return
        self._beliefs[link] = belief
        self._fresh[link] += len(new)
        self._chosen[link] = self._chosen.get(link, new.good(slice(0))).then(new, ANCHOR_AMONG)
        if link == 0:
            self.best = self._climb(belief, belief.mean, self.best)

    def _climb(self, belief: Belief, links: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """Gives every element its best state for the bands' present phases, until none changes."""
        for _ in range(20):
            responses = links[:, :-1] @ belief.reflections(pattern) + links[:, -1]
            slopes = _slopes(responses) @ links[:, :-1]
            before = pattern
            pattern = np.outer(slopes, self._table).real.argmax(axis=1) * ~self._dead
            if np.array_equal(before, pattern):
                break
        return pattern

    def _choose(self, count: int) -> np.ndarray:
        """(count, M) the best pattern, each time with some elements in another state."""
        elements = len(self._dead)
        live = int(np.count_nonzero(~self._dead))
        switched = SWITCHED[0] * live
        steps = self._table - self._table[self.best, None]
        if (belief := self._beliefs.get(0)) is None:
            appeal = self._rng.random((count, *steps.shape))
        else:
            responses = belief.responses(self.best[None])[:, 0]
            errors = belief.errors(max(count, DRAWS), self.best, self._rng)[..., :-1]
            slopes = _slopes(responses)
            gains = ((slopes @ belief.mean[:, :-1])[:, None] * steps).real
            doubts = (np.tensordot(slopes, errors, 1)[..., None] * steps).real
            appeal = (gains + BOLDNESS * doubts[:count]) / (doubts.std(axis=0) + 1e-300)
            doubt = float(np.mean(np.abs(errors) ** 2) * np.var(self._table)) + 1e-300
            power = float(np.mean(np.abs(responses) ** 2))
            needed = min(WANTED_SNR * belief.noise(power), MOST_TURN_RAD**2 * power) / (2 * doubt)
            switched = float(np.clip(needed, switched, SWITCHED[1] * live))
        appeal[:, np.arange(elements), self.best] = appeal[:, self._dead] = -np.inf
        return np.array([self._switch(own, min(max(round(switched), 2), live)) for own in appeal])

    def _switch(self, appeal: np.ndarray, count: int) -> np.ndarray:
        """The best pattern, with so many elements in their most appealing other state. `appeal` is (M, states)."""
        which = np.argsort(-appeal.max(axis=1))[:count]
        if self._soundings:
            idle = self._idle + self._rng.random(len(appeal))  # at random among equals
            which = np.append(which, np.argsort(-idle)[: min(REVISITED, np.count_nonzero(~self._dead) // 8)])
        self._idle += ~self._dead
        self._idle[which] = 0
        pattern = self.best.copy()
        pattern[which] = appeal.argmax(axis=1)[which]
        return pattern * ~self._dead


def _differ(belief: Belief, chosen: Readings, random: Readings) -> bool:
    """Whether the patterns change the signal: the chosen ones against the random ones, or among themselves."""
    latest = np.sqrt(belief.bands.pool(chosen.snr))
    weak = np.sqrt(belief.bands.pool(random.snr))
    strong = latest[chosen.scales == chosen.scales[-1]]
    variation = max(np.mean((strong[:, None] - weak) ** 2) / 2, strong.var(axis=0).mean())
    noise = belief.noise(float(np.mean(strong**2)))
    moves = _is_movement(latest, chosen.times_s, weak[-1], random.times_s[-1], noise)
    return bool(variation > CLEAR_VARIATION * noise) and not moves


def _is_movement(chosen: np.ndarray, times_s: np.ndarray, random: np.ndarray, random_s: float, noise: float) -> bool:
    """Whether (P, bands) magnitudes only drift: a random pattern's, shown among them, lies on their smooth curve."""
    if len(chosen) < 6 or not times_s[0] < random_s < times_s[-1]:
        return False

    def miss(time_s: float, value: np.ndarray, others: np.ndarray) -> float:
        return float(np.mean((value - [np.interp(time_s, times_s[others], band[others]) for band in chosen.T]) ** 2))

    rows = np.arange(len(chosen))
    usual = max(float(np.mean([miss(times_s[row], chosen[row], rows != row) for row in rows[1:-1]])), noise)
    is_rough = usual > max(ROUGH * chosen.var(axis=0).mean(), CLEAR_VARIATION * noise)
    return not is_rough and miss(random_s, random, rows >= 0) < CLEAR_JUMP * usual


def _slopes(responses: np.ndarray) -> np.ndarray:
    """A small change of a band's response adds the real part of its product with this to the rate."""
    return responses.conj() / (1 + np.abs(responses) ** 2)
