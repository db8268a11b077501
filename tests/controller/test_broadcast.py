"""`beamform`, against every pattern, closed forms and a plain optimiser."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize

from controller import InputError, beamform
from controller.beamforming import receivers
from controller.objective import NAMED, objective_for
from controller.optimise import optimise
from controller.states import ideal_table
from tests.controller.problems import normal

LOSSY = np.array([0.9, 0.5j, -0.7 + 0.1j, 0.8 * np.exp(-1.2j)])


def gains(seed, count=2, subcarriers=4, elements=14, taps=3, snr_db=10):
    rng = np.random.default_rng(seed)
    links = normal(rng, count, subcarriers, taps) @ normal(rng, count, taps, elements + 1)
    links *= 10 ** (snr_db / 20) / np.sqrt(taps * elements)
    return links[..., -1], links[..., :-1]


def serve_one_spare_another(snr):
    return np.log2(1 + snr[..., 1, :]).min(axis=-1) * snr.shape[-1] - np.log2(1 + snr[..., 0, :]).sum(axis=-1) / 2


def plain_value(objective, direct, cascaded, reflections):
    snr = np.abs(np.einsum("knm,...m->...kn", cascaded, reflections) + direct) ** 2
    return (objective if callable(objective) else NAMED[objective][0])(snr)


def in_db(objective, difference, subcarriers=4):
    return difference if objective == "null" else 3.0103 * difference / subcarriers


@pytest.mark.parametrize("objective", [*NAMED, serve_one_spare_another])
@pytest.mark.parametrize(("elements", "table"), [(14, ideal_table(1)), (7, ideal_table(2)), (7, LOSSY)])
@pytest.mark.slow
def test_small_surfaces_get_the_best_pattern_and_the_search_for_large_ones_comes_near(
    objective, elements, table, monkeypatch
):
    patterns = np.array(list(product(table, repeat=elements)))
    problems = [gains(seed, 2 + seed % 2, elements=elements) for seed in range(8)]
    best = np.array([plain_value(objective, *problem, patterns).max() for problem in problems])
    for most_tried, allowed_db in ((receivers.MOST_TRIED_SNRS, 1e-9), (0, 0.3)):
        monkeypatch.setattr(receivers, "MOST_TRIED_SNRS", most_tried)
        answers = [beamform(*problem, objective, state_table=table) for problem in problems]
        for problem, answer in zip(problems, answers, strict=True):
            assert np.array_equal(answer.reflection, table[answer.states])
            assert answer.value == pytest.approx(plain_value(objective, *problem, answer.reflection), abs=1e-9)
        assert in_db(objective, np.mean(best - [answer.value for answer in answers])) <= allowed_db


@pytest.mark.parametrize("snr_db", [-60, 10, 100])
@pytest.mark.parametrize("objective", ["sum-rate", "min-rate", "secrecy"])
def test_one_flat_receiver_gets_every_path_in_phase(objective, snr_db):
    direct, cascaded = gains(0, 1, 1, 50, snr_db=snr_db)
    snr = 2 ** beamform(direct, cascaded, objective).value - 1
    assert snr == pytest.approx((np.abs(direct).sum() + np.abs(cascaded).sum()) ** 2, rel=2e-3)


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("objective", [*NAMED, serve_one_spare_another])
@pytest.mark.slow
def test_continuous_phases_are_as_good_as_a_plain_optimiser_makes_them(objective, count):
    losses = []
    for seed in range(3):
        problem = gains(seed, count, elements=10)
        answer = beamform(*problem, objective)
        assert answer.states is None
        assert np.abs(answer.reflection) == pytest.approx(1, abs=1e-12)
        polished = minimize(
            lambda phases, problem=problem: -plain_value(objective, *problem, np.exp(1j * phases)),
            np.angle(answer.reflection),
            options={"maxiter": 20},
        )
        losses.append(-polished.fun - answer.value)
    assert in_db(objective, np.mean(losses)) < 0.05


@pytest.mark.slow
def test_few_taps_allow_a_perfect_null():
    assert beamform(*gains(0, 2, 48, 64), "null").value > 150


def test_two_bit_states_put_a_flat_receiver_deep_in_a_null():
    assert np.mean([beamform(*gains(seed, 1, 1, 64, snr_db=0), "null", 2).value for seed in range(4)]) > 55


@pytest.mark.parametrize("objective", ["secrecy", "controller.objective:secrecy"])
def test_secrecy_is_found_where_random_patterns_have_none(objective):
    direct, cascaded = gains(1, 2, 16, 64, taps=2)
    direct[1] *= 30
    cascaded[1] *= 30
    random = np.exp(2j * np.pi * np.random.default_rng(0).random((100, 64)))
    assert np.median(plain_value("secrecy", direct, cascaded, random)) == 0
    alone = beamform(direct[:1], cascaded[:1]).value
    assert in_db("secrecy", alone - beamform(direct, cascaded, objective).value, 16) < 1.5


@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("objective", [*NAMED, serve_one_spare_another])
def test_with_no_time_the_start_is_kept(objective, bits):
    problem = gains(2, 3, 8, 24, taps=4)
    good = beamform(*problem, objective, bits)
    hurried = beamform(*problem, objective, bits, start=good.reflection, time_limit_s=0, seed=1)
    assert (good.status, hurried.status) == ("done", "time-limit")
    assert hurried.value >= good.value - 1e-9


@pytest.mark.parametrize("bits", [None, 1])
@pytest.mark.parametrize("objective", NAMED)
def test_dead_receivers_and_elements_give_a_finite_answer(objective, bits):
    direct, cascaded = gains(3, 8, 5, 30)
    cascaded[..., :3] = direct[2] = cascaded[2] = 0
    for scale in (1, 0):
        answer = beamform(scale * direct, scale * cascaded, objective, bits)
        assert np.isfinite(answer.value)
        assert np.abs(answer.reflection) == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cascaded": np.ones((4, 14))}, r"give direct\[None\] and cascaded\[None\]"),
        ({"direct": np.ones((4, 2))}, r"direct has shape \(4, 2\).* must be \(2, 4\)"),
        ({"direct": np.ones((9, 4)), "cascaded": np.ones((9, 4, 3))}, "9 receivers"),
        ({"direct": np.full((2, 4), np.nan)}, r"direct\[0, 0\] is NaN"),
        ({"cascaded": np.full((2, 4, 14), 1e200)}, "over 300 dB"),
        ({"start": np.ones(13)}, r"start has shape \(13,\)"),
        ({"objective": lambda snr: np.nan * snr[..., 0, 0]}, "returned NaN"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        beamform(**dict(zip(("direct", "cascaded"), gains(0), strict=True)) | change)


def test_the_loops_call_serves_a_broadcast_with_any_general_method():
    direct, cascaded = gains(0)
    links = np.concatenate([cascaded, direct[..., None]], axis=-1)
    objective, table = objective_for("broadcast", "null"), ideal_table(2)
    values = {}
    for method in ("fast", "random", lambda direct, cascaded: cascaded[0, 0].conj()):
        answer = optimise(links, objective, method, state_table=table)
        assert answer.states.shape == (1, 14)
        assert answer.value == pytest.approx(plain_value("null", direct, cascaded, table[answer.states[0]]))
        values[method] = answer.value
    assert max(values, key=values.get) == "fast"
    with pytest.raises(InputError, match="method dcp cannot serve the objective null; use fast, random"):
        optimise(links, objective, "dcp")
