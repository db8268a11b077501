"""The bound, against exhaustive search and closed forms."""

import itertools

import numpy as np
import pytest

from controller import Channels, InputError, bound, solve
from controller.bound import upper_bound_bits
from sim.propagation import draw_channels
from sim.scene import Scene


def random_channels(rng, subcarriers, elements):
    links = rng.normal(size=(3, subcarriers, elements + 1, 2)).view(complex)[..., 0]
    levels_db = rng.choice([-40, 0, 20, 100]) + rng.normal(0, 6, (3, 1, 1)) + rng.normal(0, 4, (3, subcarriers, 1))
    return Channels.from_links(links * 10 ** (levels_db / 20))


def exhaustive_bits(channels, case, steps):
    phases = np.exp(2j * np.pi * np.arange(steps) / steps)
    vectors = np.array([(*each, 1) for each in itertools.product(phases, repeat=channels.elements)])
    relay, forward, overheard = abs(channels.links @ vectors.T) ** 2
    bits = np.log2(1 + np.minimum(relay[:, None, :, None], (case - 1) * overheard[:, None, :, None] + forward[:, None]))
    rows = range(channels.subcarriers)
    return max(bits[rows, matching].sum(axis=0).max() for matching in itertools.permutations(rows))


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize(
    "handicap",
    [{}, {"MAX_LISTED_SUBCARRIERS": 0}, {"MAX_EVALUATIONS": 1, "RANK": 1}, {"MAX_SEARCHES": 1}],
    ids=["as-shipped", "as-for-large-n", "crippled-search", "stopped-early"],
)
@pytest.mark.slow
def test_it_is_never_under_exhaustive_search(case, handicap, monkeypatch):
    for name, value in handicap.items():
        monkeypatch.setattr(bound, name, value)
    rng = np.random.default_rng(case)
    for index in range(9):
        channels = random_channels(rng, 1 + index % 3, 2)
        assert upper_bound_bits(channels, case) >= exhaustive_bits(channels, case, 16)


def test_the_certificate_holds_with_no_search_at_all(monkeypatch):
    rng = np.random.default_rng(0)
    powers = bound._Slot.powers
    monkeypatch.setattr(bound._Slot, "powers", lambda slot, prices, steps=1: powers(slot, prices, 1))
    monkeypatch.setattr(bound, "_search", lambda dual, start: start + rng.normal(0, 0.3, start.shape))
    for _ in range(40):
        channels = random_channels(rng, 2, 2)
        assert upper_bound_bits(channels, 2) >= exhaustive_bits(channels, 2, 12)


def test_one_subcarrier_has_a_closed_form():
    channels = random_channels(np.random.default_rng(0), 1, 20)
    co_phased = abs(channels.links[:2]).sum(axis=2).min() ** 2
    assert upper_bound_bits(channels, 1) == pytest.approx(np.log2(1 + co_phased))


@pytest.mark.parametrize(
    ("subcarriers", "case", "blockage_db", "within_db"),
    [(4, 1, 0, 0.15), (4, 2, 20, 0.15), (48, 1, 0, 0.3), (48, 2, 20, 0.3)],
)
@pytest.mark.slow
def test_it_is_close_above_fast(subcarriers, case, blockage_db, within_db):
    rng, scene = np.random.default_rng(0), Scene(preset="paper", blockage_db=blockage_db)
    draws = [draw_channels(scene, 32, subcarriers, rng) for _ in range(6)]
    gaps = [upper_bound_bits(channels, case) - solve(channels, "fast", case).sum_bits for channels in draws]
    assert min(gaps) >= 0
    assert np.mean(gaps) * 3.0103 / subcarriers < within_db


def test_an_unknown_case_is_refused():
    with pytest.raises(InputError, match="must be 1 or 2"):
        upper_bound_bits(random_channels(np.random.default_rng(0), 2, 2), 3)
