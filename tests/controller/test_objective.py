"""The objectives, against numbers worked out by hand and against every matching."""

import itertools
import math
import pickle
import threading

import numpy as np
import pytest

from controller import InputError, plugins
from controller.objective import NAMED, objective_for

SNR = np.array([[15.0, 1.0, 7.0], [3.0, 3.0, 0.0], [1.0, 0.0, 1.0]])  # bits: 4 1 3, 2 2 0, 1 0 1


@pytest.mark.parametrize(
    ("name", "expected"), [("sum-rate", 14), ("min-rate", 2), ("secrecy", 4), ("null", -10 * math.log10(31 / 9))]
)
def test_named_objectives_by_hand(name, expected):
    objective = objective_for("broadcast", name)
    assert objective.value(SNR) == pytest.approx(expected)
    assert objective.values(np.broadcast_to(SNR, (2, 5, 3, 3))) == pytest.approx(np.full((2, 5), expected))


@pytest.mark.parametrize("name", NAMED)
def test_silence_and_a_lone_receiver_have_a_finite_value(name):
    assert math.isfinite(objective_for("broadcast", name).value(np.zeros((1, 4))))


def plain_relay_bits(snr, matching, power, relay, case):
    bits = 0.0
    for p, q in enumerate(matching):
        a, b, c = snr[0, p] * power[0, p], snr[1, q] * power[1, q], snr[2, p] * power[0, p] * (case == 2)
        bits += math.log2(1 + (min(a, b + c) if relay == "decode" else a * b / (a + b + 1) + c))
    return bits


@pytest.mark.parametrize("relay", ["decode", "amplify"])
@pytest.mark.parametrize("case", [1, 2])
def test_a_relay_is_worth_its_pairs_and_the_best_matching_is_the_best_of_all(relay, case):
    rng = np.random.default_rng(1)
    objective = objective_for("relay", case=case, relay=relay)
    for _ in range(10):
        snr, power = 10 ** rng.uniform(-1, 2, (3, 4)), rng.uniform(0, 2, (2, 4))
        every = {each: plain_relay_bits(snr, each, power, relay, case) for each in itertools.permutations(range(4))}
        assert objective.value(snr, np.array([2, 0, 3, 1]), power) == pytest.approx(every[2, 0, 3, 1])
        assert objective.value(snr, power=power) == pytest.approx(max(every.values()))
        if case == 1:
            assert objective.values(snr[None, :2], power=power) == pytest.approx([max(every.values())])


def test_the_matching_follows_its_rule():
    assert objective_for("relay", matching="none").match(SNR).tolist() == [0, 1, 2]
    assert objective_for("relay", matching=lambda snr: np.argsort(snr[0])).match(SNR).tolist() == [1, 2, 0]
    with pytest.raises(InputError, match="each of the subcarriers 0 to 2 once"):
        objective_for("relay", matching=lambda snr: [0, 0, 1]).match(SNR)


@pytest.mark.parametrize("objective", ["sum-rate", "null", lambda snr: 500 * np.log(snr).sum(axis=(-2, -1))])
def test_three_db_at_the_receiver_reads_as_three_db_in_any_unit(objective):
    objective = objective_for("link", objective)
    snr = np.array([[1e5, 1e6, 1e7]])
    difference_db = objective.difference_db(objective.value(2 * snr), objective.value(snr), snr)
    assert abs(difference_db) == pytest.approx(3.0103, abs=1e-3)


def test_an_objective_can_be_sent_to_a_child_process():
    objective = objective_for("broadcast", "controller.objective:secrecy")
    assert pickle.loads(pickle.dumps(objective)).value(SNR) == 4


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda snr: 1 / 0, "raised ZeroDivisionError"),
        (lambda snr: snr.sum(axis=(-2, -1)) * np.nan, "returned NaN"),
        (lambda snr: snr.sum(), r"returned shape \(\) for SNRs of shape \(2, 3, 3\)"),
        (lambda snr: None, "must return real numbers, not None"),
    ],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(InputError, match=f"objective <lambda> {message}"):
        objective_for("broadcast", function).values(np.array([SNR, SNR]))


def test_a_function_that_hangs_is_left_behind(monkeypatch):
    monkeypatch.setattr(plugins, "PATIENCE_S", 0.05)
    release = threading.Event()
    with pytest.raises(InputError, match="has not returned after"):
        objective_for("broadcast", lambda snr: release.wait()).value(SNR)
    release.set()


@pytest.mark.parametrize(
    ("topology", "choices", "message"),
    [
        ("relay", {"objective": "secrecy"}, "a relay serves only the objective sum-rate"),
        ("link", {"relay": "amplify"}, "relay amplify needs a relay"),
        ("broadcast", {"power": "optimal"}, "leave power out"),
        ("broadcast", {"objective": "secret"}, "choose from sum-rate, min-rate, secrecy, null"),
        ("relay", {"relay": "forward"}, "relay must be decode or amplify"),
        ("relay", {"matching": "sorted"}, "matching must be best, none or module:function"),
    ],
)
def test_choices_that_do_not_go_together_are_refused(topology, choices, message):
    with pytest.raises(InputError, match=message):
        objective_for(topology, **choices)
