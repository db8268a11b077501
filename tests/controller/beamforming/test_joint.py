"""Amplify-and-forward, shared-out power and other matchings, against exhaustive searches and cvxpy."""

from itertools import permutations, product

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

from controller import Channels, InputError, solve
from controller.objective import objective_for
from controller.power import settle
from controller.states import ideal_table
from tests.controller.problems import loss_db, random_links


def snrs_of(links, case, first, second):
    """Relay, forward and overheard SNRs for reflections of shape (..., M)."""
    a, b, c = (
        np.abs(x @ link[:, :-1].T + link[:, -1]) ** 2 for link, x in zip(links, (first, second, first), strict=True)
    )
    return a, b, c * (case - 1)


def bits_of(a, b, c, relay):
    return np.log2(1 + (np.minimum(a, b + c) if relay == "decode" else a * b / (a + b + 1) + c)).sum(axis=-1)


def plain_value(links, case, relay, answer):
    a, b, c = snrs_of(links, case, *answer.reflection)
    source, forward = answer.power
    return bits_of(a * source, (b * forward)[answer.matching], c * source, relay)


def best_amplified(links, case, table):
    """Over every pair of patterns and every matching. Only patterns that surely lose are left out."""
    patterns = np.array(list(product(table, repeat=links.shape[2] - 1)))
    a, b, c = snrs_of(links, case, patterns, patterns)
    rest, front = np.sort(b), []
    while len(rest):
        front.append(rest[rest.sum(axis=1).argmax()])
        rest = rest[(rest > front[-1]).any(axis=1)]
    orders = np.array(list(permutations(range(links.shape[1]))))
    bounds = bits_of(a[:, None], np.max(front, axis=0)[orders], c[:, None], "amplify").max(axis=1)
    best = 0
    for index in np.argsort(-bounds):
        if bounds[index] <= best:
            return best
        best = max(best, bits_of(a[index], np.array(front)[:, orders], c[index], "amplify").max())
    return best


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize(("elements", "bits"), [(14, 1), (7, 2)])
@pytest.mark.slow
def test_amplifying_is_near_the_exhaustive_optimum(elements, bits, case):
    losses = []
    for seed in range(8):
        links = random_links(seed, 4, elements, snr_db=5 + 4 * seed)
        answer = solve(Channels.from_links(links), case=case, bits=bits, relay="amplify")
        assert np.array_equal(answer.reflection, ideal_table(bits)[answer.states])
        assert answer.sum_bits == pytest.approx(plain_value(links, case, "amplify", answer), abs=1e-9)
        losses.append(loss_db(best_amplified(links, case, ideal_table(bits)), answer.sum_bits, links))
    assert -1e-9 <= min(losses) <= np.mean(losses) <= 0.05


def uneven_links(seed, subcarriers=8, elements=12):
    rng = np.random.default_rng(seed)
    return random_links(seed, subcarriers, elements, rng.uniform(0, 25)) * 10 ** rng.uniform(-0.5, 0.2, (3, 1, 1))


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.slow
def test_a_decoding_relays_powers_are_those_of_cvxpy(case):
    for seed in range(6):
        links = uneven_links(seed)
        answer = solve(Channels.from_links(links), case=case, bits=2, power="optimal")
        a, b, c = snrs_of(links, case, *answer.reflection)
        p, q = cp.Variable(8, nonneg=True), cp.Variable(8, nonneg=True)
        snr = cp.minimum(cp.multiply(a, p), cp.multiply(b[answer.matching], q) + cp.multiply(c, p))
        best = cp.Problem(cp.Maximize(cp.sum(cp.log1p(snr))), [cp.sum(p) <= 8, cp.sum(q) <= 8]).solve() / np.log(2)
        assert abs(loss_db(best, answer.sum_bits, links)) < 1e-3


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.slow
def test_an_amplifying_relays_powers_are_the_best_that_many_starts_find(case):
    """This problem is not convex, so cvxpy cannot take it."""
    for seed in range(6):
        links = uneven_links(seed, 4)
        answer = solve(Channels.from_links(links), case=case, bits=2, relay="amplify", power="optimal")
        a, b, c = snrs_of(links, case, *answer.reflection)

        def cost(roots, a=a, b=b[answer.matching], c=c):
            p, q = (4 * row**2 / (row**2).sum() for row in roots.reshape(2, 4))
            return -bits_of(a * p, b * q, c * p, "amplify")

        best = max(-minimize(cost, start).fun for start in np.random.default_rng(0).random((4, 8)))
        assert loss_db(best, answer.sum_bits, links) < 0.02


def test_a_plain_link_is_water_filled():
    channels = Channels.single_link(np.array([2, 1, 0.1]), np.zeros((3, 2)))
    answer = solve(channels, power="optimal")
    assert answer.power == pytest.approx(np.array([[1.875, 1.125, 0]]))  # a level of 2.125, less 1 / SNR
    assert solve(channels).power.tolist() == [[1, 1, 1]]


@pytest.mark.parametrize("relay", ["decode", "amplify"])
@pytest.mark.parametrize("case", [1, 2])
def test_powers_keep_to_their_budgets_and_are_chosen_with_the_phases(relay, case):
    objective, gains_db = objective_for("relay", case=case, relay=relay, power="optimal"), []
    for seed in range(6):
        links = random_links(seed, 8, 16, snr_db=5 * seed - 5, rank=6)
        equal, shared = (
            solve(Channels.from_links(links), case=case, relay=relay, power=power) for power in ("equal", "optimal")
        )
        assert shared.power.min() >= 0 and shared.power.mean(axis=1).max() <= 1
        assert shared.sum_bits == pytest.approx(plain_value(links, case, relay, shared), abs=1e-9)
        snr = objective.snrs(links, equal.reflection)
        afterwards = objective.value(snr, *settle(objective, snr))
        assert shared.sum_bits >= afterwards >= equal.sum_bits - 1e-9
        gains_db.append(loss_db(shared.sum_bits, afterwards, links))
    assert np.mean(gains_db) > 0.02


@pytest.mark.parametrize("power", ["equal", "optimal"])
@pytest.mark.parametrize("relay", ["decode", "amplify"])
def test_the_matching_is_the_one_that_was_asked_for(relay, power):
    links = random_links(0, 6, 10)
    channels = Channels.from_links(links)
    for method in ("fast", "random"):
        straight = solve(channels, method, 2, 2, relay=relay, power=power, matching="none")
        own = solve(channels, method, 2, 2, relay=relay, power=power, matching=lambda snr: np.argsort(snr[1]))
        assert straight.matching.tolist() == list(range(6))
        assert own.matching.tolist() == np.argsort(snrs_of(links, 2, *own.reflection)[1]).tolist()
        for answer in (straight, own):
            assert answer.sum_bits == pytest.approx(plain_value(links, 2, relay, answer))


@pytest.mark.parametrize("choices", [{"relay": "amplify"}, {"power": "optimal"}])
def test_with_no_time_the_start_is_kept(choices):
    channels = Channels.from_links(random_links(0, 8, 20))
    good = solve(channels, bits=2, **choices)
    hurried = solve(channels, bits=2, start=good.reflection, time_limit_s=0, **choices)
    assert hurried.status == "time-limit"
    assert hurried.sum_bits >= good.sum_bits - 1e-9


@pytest.mark.parametrize("scale", [0, 1e-9, 1e12])
@pytest.mark.parametrize("relay", ["decode", "amplify"])
def test_extreme_gains_give_a_finite_answer(relay, scale):
    links = random_links(0, 5, 6) * scale
    links[:, 2] = 0
    answer = solve(Channels.from_links(links), case=2, relay=relay, power="optimal")
    assert answer.power.mean(axis=1).max() <= 1
    assert answer.sum_bits == pytest.approx(plain_value(links, 2, relay, answer))


@pytest.mark.parametrize("choices", [{"relay": "amplify"}, {"power": "optimal"}, {"matching": "none"}])
def test_the_papers_methods_are_refused_by_name(choices):
    ((key, choice),) = choices.items()
    with pytest.raises(InputError, match=f"the method dcp cannot serve {key} {choice}; use fast, random, relay-only"):
        solve(Channels.from_links(random_links(0, 4, 4)), "dcp", **choices)
