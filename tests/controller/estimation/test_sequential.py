"""The search from few readings, in rooms that owe nothing to the simulator."""

import itertools

import numpy as np
import pytest

from controller.estimation.estimate import Interfered, NotFound, Rejected
from controller.estimation.sequential import belief
from controller.estimation.sequential.belief import Readings
from controller.estimation.sequential.search import Search
from controller.states import ideal_table
from tests.controller.signals import gaussian

VARIANCE = 1 / 24


def near_field(rng, shape=(16, 16), direct=0.3):
    """(M + 1,) two radios and ten scatterers, 10 to 50 wavelengths away, with 20 dB of SNR through the surface."""
    places = np.indices(shape).reshape(2, -1).T - np.array(shape) / 2
    places = np.column_stack([places * rng.uniform(0.25, 0.6), np.zeros(len(places))])

    def wave():
        point = np.append(rng.uniform(-1, 1, 2), 1) * rng.uniform(10, 30)
        return np.exp(-2j * np.pi * np.linalg.norm(places - point, axis=1))

    gains = np.prod([wave() + sum(0.07 * gaussian(rng, 1) * wave() for _ in range(10)) for _ in range(2)], axis=0)
    return 10 * np.append(gains / np.linalg.norm(gains), direct * np.exp(2j * np.pi * rng.random()))


def rich(rng, elements=256):
    gains = gaussian(rng, elements + 1)
    return 10 * gains / np.linalg.norm(gains)


class Bench:
    """One power a pattern."""

    def __init__(self, link, readings, shape=(16, 16), bits=1, jitter_db=0.03, spoilt=0.0, dead=()):
        self.link, self.table, self.rng = link, ideal_table(bits), np.random.default_rng(0)
        self.jitter_db, self.spoilt, self.shown = jitter_db, spoilt, []
        self.dead = np.isin(np.arange(len(link) - 1), dead)
        self.search = Search(shape, self.dead, self.table, readings, self.rng)

    def power(self, patterns):
        return np.abs(self.table[patterns] @ self.link[:-1] + self.link[-1]) ** 2

    def read(self, patterns):
        count, rng = len(patterns), self.rng
        self.shown += list(patterns)
        size = np.sqrt(self.power(patterns)) * 10 ** (self.jitter_db * rng.normal(size=count) / 20)
        snr = np.abs(size + np.sqrt(VARIANCE / 2) * (rng.normal(size=(count, 2)) @ [1, 1j])) ** 2
        snr[rng.random(count) < self.spoilt] = np.nan
        times_s = 0.01 * (len(self.shown) + np.arange(count))
        return [Readings(patterns, snr[:, None], np.full(count, VARIANCE), times_s, np.zeros(count))]

    def best_for(self, link):
        """The best pattern has every element as near as it can be to one common phase, so try them all."""
        turns = np.exp(2j * np.pi * np.arange(360) / 360)[:, None, None]
        patterns = (turns * link[:-1, None] * self.table).real.argmax(axis=2) * ~self.dead
        return patterns[np.abs(self.table[patterns] @ link[:-1] + link[-1]).argmax()]

    def loss_db(self, pattern):
        return 10 * np.log10(self.power(self.best_for(self.link)) / self.power(pattern))

    def sound(self):
        """The loss of the best pattern for the estimate."""
        counts = list(self.search.sound(self.read))
        assert counts == sorted(counts)
        assert counts[-1] == self.search.readings
        return self.loss_db(self.best_for(self.search.estimate(0).links[0]))


@pytest.mark.parametrize(
    ("seed", "direct", "options"),
    [
        (0, 0.02, {}),
        (1, 10, {}),
        (2, 1, {"jitter_db": 0.15}),
        (3, 0.3, {"bits": 3, "dead": range(0, 256, 9)}),
        (4, 0.3, {"spoilt": 0.2}),
    ],
    ids=["no direct path", "strong direct path", "jitter", "three bits, some dead", "bursts"],
)
@pytest.mark.slow
def test_fewer_readings_than_elements_find_a_line_of_sight(seed, direct, options):
    bench = Bench(near_field(np.random.default_rng(seed), direct=direct), 200, **options)
    assert bench.sound() < 0.7
    assert len(bench.shown) == 200
    assert not np.array(bench.shown)[:, bench.dead].any()


@pytest.mark.parametrize("seed", range(3))
def test_in_rich_scattering_it_beats_a_greedy_search_that_has_no_noise(seed):
    bench = Bench(rich(np.random.default_rng(seed)), 200)
    pattern = np.zeros(256, int)
    for flip in np.eye(256, dtype=int)[:199]:
        pattern = max(pattern, pattern ^ flip, key=bench.power)
    assert bench.sound() < bench.loss_db(pattern)


def test_a_tiny_surface_gets_the_pattern_of_an_exhaustive_search():
    bench = Bench(rich(np.random.default_rng(1), 6), 40, (2, 3), bits=2)
    bench.sound()
    every = np.array(list(itertools.product(range(4), repeat=6)))
    assert bench.power(bench.search.best) > 0.97 * bench.power(every).max()


def test_soundings_too_short_alone_add_up():
    link = np.append(rich(np.random.default_rng(0), 63), 20)  # so strong a direct path leaves one peak to climb
    bench = Bench(link, 16, (8, 8))
    losses = [bench.sound() for _ in range(10)]
    assert losses[0] > 2
    assert losses[-1] < 0.3
    assert bench.search.earlier_readings(0) > 64


@pytest.mark.slow
def test_it_follows_a_drift_into_a_wholly_new_channel():
    losses = []
    for rng in map(np.random.default_rng, range(3)):
        one, other = rich(rng, 64), rich(rng, 64)
        bench = Bench(one, 40, (8, 8))
        for angle in np.linspace(0, np.pi / 2, 14):
            bench.link = one * np.cos(angle) + other * np.sin(angle)
            losses.append(bench.sound())
    assert np.reshape(losses, (3, -1))[:, 4:].mean() < 1


def test_it_starts_again_after_a_jump():
    rng = np.random.default_rng(0)
    bench = Bench(near_field(rng, (8, 8)), 80, (8, 8))
    bench.sound()
    bench.link = near_field(rng, (8, 8))
    assert bench.sound() < 1
    assert bench.search.earlier_readings(0) == 0


@pytest.mark.parametrize(("direct", "jitter_db"), [(0, 0.03), (100, 0.03), (100, 0.2)])
def test_a_surface_that_does_nothing_is_not_found(direct, jitter_db):
    with pytest.raises(NotFound):
        Bench(np.append(np.zeros(16), direct), 60, (4, 4), jitter_db=jitter_db).sound()


@pytest.mark.parametrize("spoilt", [0.8, 1.0])
def test_a_sounding_that_lost_most_readings_is_rejected(spoilt):
    with pytest.raises(Interfered):
        Bench(rich(np.random.default_rng(0), 64), 60, (8, 8), spoilt=spoilt).sound()


def test_a_covariance_that_cannot_be_factorised_rejects_one_sounding(monkeypatch):
    bench = Bench(rich(np.random.default_rng(0), 16), 32, (4, 4))
    with monkeypatch.context() as patch:
        patch.setattr(belief, "JITTER", -1.0)  # a negative variance
        list(bench.search.sound(bench.read))
    with pytest.raises(Rejected, match="broke down"):
        bench.search.estimate(0)
    list(bench.search.sound(bench.read))
    assert bench.power(bench.search.best) > 0.7 * bench.power(bench.best_for(bench.link))
