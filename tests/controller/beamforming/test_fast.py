import ctypes
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from controller import Channels, solve
from controller.beamforming import fast
from controller.problem import Problem
from controller.states import ideal_table, round_to_states
from sim.propagation import draw_channels
from sim.scene import Scene
from tests.controller.beamforming.annealer import anneal, independent_links
from tests.controller.problems import exhaustive, loss_db, normal, random_links, value

UNEVEN = np.array([0.5 * np.exp(2.6j), 0.9, 0.7 * np.exp(1.1j)])
ON_OFF = np.array([0, 1 + 0j])


def solved(links, case=1, **options):
    """The answer, checked for everything that must hold whatever its quality."""
    solution = solve(Channels.from_links(links), case=case, **options)
    table = ideal_table(options["bits"]) if options.get("bits") else options.get("state_table")
    if table is None:
        assert solution.states is None
        np.testing.assert_allclose(np.abs(solution.reflection), 1, atol=1e-12)
    else:
        np.testing.assert_array_equal(solution.reflection, table[solution.states])
    assert sorted(solution.matching) == list(range(links.shape[1]))
    assert solution.sum_bits == pytest.approx(value(links, case, solution.reflection, solution.matching), rel=1e-9)
    if solution.status == "done":
        assert solution.sum_bits == pytest.approx(value(links, case, solution.reflection), rel=1e-8)
    return solution


def in_step(links):
    """Each link's SNR on subcarrier 0 with every path in phase."""
    return np.abs(links[:, 0]).sum(axis=1) ** 2


@pytest.mark.parametrize("snr_db", [-20, 0, 30, 70, 120])
@pytest.mark.parametrize("elements", [1, 2, 15, 16, 64, 300])
def test_one_subcarrier_gives_the_closed_form(elements, snr_db):
    links = random_links(elements, 1, elements, snr_db)
    assert solved(links).sum_bits == pytest.approx(np.log2(1 + in_step(links)[:2].min()), rel=1e-6)


def test_case_2_adds_what_is_overheard():
    links = random_links(0, 1, 32)
    links[0] *= 10
    links[2] = 0.05j * links[0]
    _, forward, overheard = in_step(links)
    assert solved(links, 2).sum_bits == pytest.approx(np.log2(1 + forward + overheard), rel=1e-6)


@pytest.mark.parametrize("direct", [0, 1, 100])
@pytest.mark.parametrize("subcarriers", [5, 48])
def test_a_channel_of_rank_one_gives_the_closed_form(subcarriers, direct):
    links = random_links(1, subcarriers, 40, rank=1)
    links[:, :, -1] *= direct
    relay, forward = np.sort(np.abs(links[:2]).sum(axis=2) ** 2)
    assert solved(links).sum_bits == pytest.approx(np.log2(1 + np.minimum(relay, forward)).sum(), rel=1e-6)


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize(
    ("table", "elements"),
    [(ideal_table(1), 7), (ideal_table(2), 3), (ideal_table(3), 2), (UNEVEN, 4), (ON_OFF, 6), (ideal_table(6), 1)],
)
def test_states_reach_the_exhaustive_optimum(table, elements, case):
    losses = []
    for seed, snr_db in enumerate((-20, 0, 10, 20, 40, 80, 120, 120)):
        links = random_links(seed, 3, elements, snr_db)
        losses.append(loss_db(exhaustive(links, case, table), solved(links, case, state_table=table).sum_bits, links))
    assert min(losses) > -1e-9
    assert np.mean(losses) < 0.01


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize(("elements", "bits"), [(1, 8), (2, 4)])
def test_continuous_phases_match_an_exhaustive_grid(elements, bits, case):
    for seed in range(6):
        links = random_links(seed, 3, elements, 20 * seed)
        assert loss_db(exhaustive(links, case, ideal_table(bits)), solved(links, case).sum_bits, links) < 0.05


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize(
    "scene", [Scene(), Scene(rician_k=30), Scene(preset="paper"), Scene(preset="paper", blockage_db=20, taps=3)]
)
@pytest.mark.slow
def test_an_independent_optimiser_finds_little_more(scene, case):
    rng, losses = np.random.default_rng(0), []
    for _ in range(3):
        links = draw_channels(scene, 8, 6, rng).links
        solution = solved(links, case)
        starts = [np.angle(solution.reflection).ravel(), *rng.uniform(0, 7, (2, 16))]
        cost = lambda phases, links=links: -value(links, case, np.exp(1j * phases.reshape(2, -1)))  # noqa: E731
        best = -min(minimize(cost, start, options={"maxiter": 40}).fun for start in starts)
        losses.append(loss_db(best, solution.sum_bits, links))
    assert np.mean(losses) < 0.03


@pytest.mark.parametrize("subcarriers", [16, 48])
@pytest.mark.slow
def test_independent_subcarriers_reach_the_optimum_of_16_one_bit_elements(subcarriers):
    """A hop's own sum of bits bounds the pair's, so only the few patterns above the answer need be paired."""
    patterns, losses = 1 - 2 * (np.arange(2**16)[:, None] >> np.arange(17) & 1).astype(complex), []
    for seed in range(8):
        links = independent_links(seed, subcarriers, 16)
        found = solved(links, bits=1).sum_bits
        hops = (np.log2(1 + np.abs(patterns @ link.T) ** 2) for link in links[:2])
        relay, forward = (np.sort(bits[bits.sum(1) > found - 1e-9]) for bits in hops)
        losses.append(loss_db(max(np.minimum(one, forward).sum(1).max() for one in relay), found, links))
    assert -1e-9 < np.mean(losses) < 0.02


@pytest.mark.parametrize(
    ("subcarriers", "elements", "case", "bits", "gains", "how_many"),
    [
        (3, 96, 1, 1, (1, 1, 1), 6),
        (16, 64, 1, 1, (1, 1, 1), 6),
        (16, 48, 2, 1, (1, 0.7, 0.3), 6),
        (12, 96, 1, 2, (1, 1, 1), 6),
        (48, 8, 1, None, (1, 1, 1), 24),
    ],
)
@pytest.mark.slow
def test_independent_subcarriers_lose_little_to_a_plain_annealer(subcarriers, elements, case, bits, gains, how_many):
    """A change in the last bit of a gain sends the search another way, just as another seed does.

    So the mean is over seeds too. The last case is nearest the limit, and rounding moves its mean by 0.001 dB.
    """
    draws = np.array([independent_links(seed, subcarriers, elements, gains) for seed in range(how_many)])
    found = np.array([[solved(links, case, bits=bits, seed=seed).sum_bits for links in draws] for seed in range(8)])
    assert loss_db(anneal(draws, case, bits, sweeps=6000 // elements), found, draws[0]).mean() < 0.05


def test_the_seed_matters_little_to_four_independent_subcarriers_on_a_large_surface():
    draws = [independent_links(seed, 4, 512) for seed in range(6)]
    found = np.array([[solved(links, seed=seed).sum_bits for seed in range(16)] for links in draws])
    assert loss_db(found.max(1), found.mean(1), draws[0]).mean() < 0.03


def test_only_channels_that_fade_apart_take_the_long_search(monkeypatch):
    """The clock is read after each fixed amount of work, so its readings count that work."""
    readings = []
    clock = ctypes.CFUNCTYPE(ctypes.c_double)(lambda: readings.append(1) or 0)
    monkeypatch.setattr(fast, "CLOCK_ADDRESS", ctypes.cast(clock, ctypes.c_void_p).value)
    rng = np.random.default_rng(0)
    for scene, subcarriers, elements in ((Scene(), 48, 64), (Scene(preset="paper"), 4, 256)):
        for case in (1, 2) * 10:
            solved(draw_channels(scene, elements, subcarriers, rng).links, case, bits=2, time_limit_s=1000)
    assert not readings
    half_dead = independent_links(0, 8, 256) * (np.arange(8) < 5)[:, None]
    solved(half_dead, bits=2, time_limit_s=1000)
    assert readings


@pytest.mark.parametrize(("rank", "noise"), [(2, 0), (5, 0), (5, 0.2), (12, 0), (60, 0)])
def test_the_answer_does_not_depend_on_the_order_or_phase_of_anything(rank, noise):
    """Nor, then, on the starts or on which rows the factors are built from."""
    rng, losses = np.random.default_rng(rank), []
    for seed in range(6):
        links = random_links(seed, 30, 50, rank=rank)
        links += noise * links.std() * normal(rng, *links.shape)
        turned = links[:, rng.permutation(30)][..., [*rng.permutation(50), 50]] * np.exp(7j * rng.random((3, 1, 51)))
        losses.append(loss_db(solved(links).sum_bits, solved(turned).sum_bits, links))
    assert np.mean(np.abs(losses)) < (0.02 if rank < 10 else 0.1)


def test_a_few_strong_directions_do_not_hide_a_weak_one():
    """Here the forward link has rank 3 and the relay and overheard links have rank 6 together."""
    for seed in range(10):
        links = random_links(seed, 4, 64, 90) * np.array([1, 1, 0.01])[:, None, None]
        assert loss_db(solved(links, 1).sum_bits, solved(links, 2).sum_bits, links) < 0.1


def test_an_on_off_surface_switches_on_the_best_half_plane():
    for seed in range(20):
        links = random_links(seed, 1, 24)
        paths = links[:2, 0] * np.exp(1j * np.linspace(0, 2 * np.pi, 2000))[:, None, None]
        best = np.abs((paths[..., :-1] * (paths[..., :-1].real > 0)).sum(-1) + paths[..., -1]).max(0).min() ** 2
        assert loss_db(np.log2(1 + best), solved(links, state_table=ON_OFF).sum_bits, links) < 0.1


def test_the_search_beats_rounding():
    gains = []
    for seed in range(200):
        links = random_links(seed, 4, 64)
        rounded = ideal_table(1)[round_to_states(solved(links).reflection, ideal_table(1))]
        gains.append(loss_db(solved(links, bits=1).sum_bits, value(links, 1, rounded), links))
    assert np.mean(gains) > 0.3


def test_the_order_and_scale_of_a_table_do_not_matter():
    links, rng = random_links(0, 8, 32), np.random.default_rng(0)
    table = (0.7 + 0.2 * np.cos(np.arange(256) / 50)) * np.exp(0.02j * np.arange(256))
    strong = links * np.r_[np.full(32, 1e6), 1]
    first, second = solved(links, state_table=table), solved(strong, state_table=rng.permutation(table) / 1e6)
    assert abs(loss_db(first.sum_bits, second.sum_bits, links)) < 0.02


@pytest.mark.parametrize("case", [1, 2])
def test_dead_subcarriers_and_elements_cost_nothing_more(case):
    links = random_links(3, 4, 16, 100)
    padded = np.insert(np.insert(links, [0, 2], 0, axis=1), [1, 5], 0, axis=2)
    padded[2] = links[2] = 0
    assert abs(loss_db(solved(links, case).sum_bits, solved(padded, case).sum_bits, links)) < 0.05


@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("case", [1, 2])
def test_all_zero_channels_carry_nothing(case, bits):
    assert solved(np.zeros((3, 6, 9), complex), case, bits=bits).sum_bits == 0


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**70),
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    rank=st.integers(1, 40),
    levels_db=st.tuples(*[st.sampled_from([-np.inf, -2000, -200, -20, 0, 30, 120, 250])] * 3),
    case=st.integers(1, 2),
    table=st.sampled_from([None, ideal_table(1), UNEVEN, ON_OFF, np.ones(2, complex)]),
)
@pytest.mark.slow
def test_any_channel_gets_a_valid_answer_that_beats_chance(seed, shape, rank, levels_db, case, table):
    links = random_links(seed, *shape, 0, rank) * 10 ** (np.array(levels_db)[:, None, None] / 20)
    chance = solve(Channels.from_links(links), "random", case, state_table=table)
    assert loss_db(chance.sum_bits, solved(links, case, state_table=table, seed=seed).sum_bits, links) < 0.01


@pytest.mark.parametrize("time_limit_s", [None, 0])
@pytest.mark.parametrize("table", [None, UNEVEN])
@pytest.mark.parametrize("case", [1, 2])
def test_a_warm_start_is_never_made_worse_or_changed(case, table, time_limit_s):
    links = random_links(0, 16, 24, rank=16)
    start = max((solved(links, case, state_table=table, seed=seed) for seed in range(20)), key=lambda s: s.sum_bits)
    start.reflection.flags.writeable = False
    for seed in range(20, 25):
        warm = solved(links, case, state_table=table, start=start.reflection, seed=seed, time_limit_s=time_limit_s)
        assert warm.sum_bits >= start.sum_bits - 1e-9


@pytest.mark.parametrize("bits", [None, 2])
def test_a_time_limit_gives_the_best_so_far(bits):
    links = random_links(0, 48, 64, rank=8)
    cut, whole = solved(links, 2, bits=bits, time_limit_s=0), solved(links, 2, bits=bits, time_limit_s=1000)
    assert (cut.status, whole.status) == ("time-limit", "done")
    assert solve(Channels.from_links(links), "random", 2, bits).sum_bits < cut.sum_bits < whole.sum_bits


@pytest.mark.parametrize("table", [None, ideal_table(2)])
def test_the_clock_is_read_during_a_long_search(table, monkeypatch):
    ticks = count()
    clock = ctypes.CFUNCTYPE(ctypes.c_double)(lambda: 1e300 if next(ticks) >= 3 else 0)
    monkeypatch.setattr(fast, "CLOCK_ADDRESS", ctypes.cast(clock, ctypes.c_void_p).value)
    solution = solved(random_links(0, 128, 256, rank=128), state_table=table, time_limit_s=1000)
    assert (solution.status, next(ticks)) == ("time-limit", 4)


def test_a_seed_repeats_on_any_thread():
    links = random_links(0, 32, 32, rank=32)
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda seed: solved(links, 2, bits=2, seed=seed).states, [5, 5, 5, 6]))
    assert [np.array_equal(answers[0], each) for each in answers] == [True, True, True, False]


@pytest.mark.parametrize("case", [1, 2])
def test_a_fixed_matching_is_what_is_optimised(case):
    matching = np.array([2, 0, 1])
    for seed in range(5):
        links = random_links(seed, 3, 2)
        problem = Problem(links, case, ideal_table(4))
        best = exhaustive(links, case, ideal_table(4), [matching])
        reflection = fast.beamform(problem, matching)
        states = fast.search_states(problem, reflection, matching)
        assert loss_db(best, value(links, case, reflection, matching), links) < 0.05
        assert loss_db(best, value(links, case, problem.table[states], matching), links) < 0.05


def test_what_would_overrun_an_array_never_reaches_a_kernel():
    problem = Problem(random_links(0, 3, 4), 1)
    with pytest.raises(ValueError, match="permutation"):
        fast.beamform(problem, np.array([0, 1, 3]))
    with pytest.raises(ValueError, match="shape"):
        fast.beamform(replace(problem, start=np.ones((2, 3))))
    with pytest.raises(ValueError, match="table"):
        fast.search_states(problem, np.ones((2, 4)))


def test_the_largest_number_of_subcarriers_is_solved():
    links = random_links(0, 8192, 3, rank=1)
    relay, forward = np.sort(np.abs(links[:2]).sum(axis=2) ** 2)
    best = np.log2(1 + np.minimum(relay, forward)).sum()
    assert solve(Channels.from_links(links)).sum_bits == pytest.approx(best, rel=1e-5)
