import sys

import numpy as np
import pytest

from controller import Channels, InputError, solve
from controller.solver import check_method
from controller.states import ideal_table
from tests.controller.problems import random_links, value

LINKS = random_links(0, 4, 6)
CHANNELS = Channels.from_links(LINKS)
GAINS = {name: getattr(CHANNELS, name) for name in ("g_sr", "h_sir", "g_rd", "h_rid", "h_sid")}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g_sr": [1, 2, np.nan, 4]}, r"g_sr\[2\] is NaN"),
        ({"h_sid": np.full((4, 6), np.inf)}, r"h_sid\[0, 0\] is NaN or infinite"),
        ({"h_rid": np.ones((6, 4))}, r"h_rid has shape \(6, 4\).*\(4, 6\)"),
        ({"h_sir": np.ones(6)}, "subcarriers, elements"),
        ({"h_sir": np.ones((4, 0))}, "at least one"),
        ({"h_sir": [[1, 2], [3]]}, "different lengths"),
        ({"g_rd": list("abcd")}, "g_rd must be an array of numbers"),
        ({"g_rd": None}, "g_rd is missing"),
        ({"noise_power_w": 0}, "noise_power_w must be one positive number"),
        ({"noise_power_w": 1e-300}, "300 dB"),
    ],
)
def test_bad_channels_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Channels(**GAINS | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channels": GAINS}, "Channels, not dict"),
        ({"channels": Channels.from_links(LINKS[:2]), "case": 2}, "case 2 needs h_sid"),
        ({"channels": Channels.from_links(np.ones((2, 8193, 2)))}, "up to 8192 subcarriers"),
        ({"channels": Channels.from_links(np.ones((3, 4097, 2))), "case": 2}, "up to 4096 subcarriers"),
        ({"channels": Channels.from_links(np.ones((2, 1, 65538)))}, "65536 elements"),
        *(({"case": case}, "case must be") for case in (0, 3, "1", True, 1.5, None)),
        *(({"bits": bits}, "bits must be") for bits in (0, 9, -1, 2.5, "2")),
        *(({"method": method}, "unknown method") for method in ("Fast", None, ["fast"])),
        *(({"time_limit_s": limit}, "time_limit_s must be") for limit in (-1, np.nan, "1")),
        *(({"seed": seed}, "seed must be") for seed in (-1, 0.5, None)),
        *(({"state_table": table}, "2 to 256 states") for table in ([], [1], np.ones(257), np.ones((2, 2)))),
        ({"state_table": ideal_table(2), "bits": 1}, "2 to 2 states"),
        ({"state_table": [1, np.nan]}, r"state_table\[1\] is NaN"),
        ({"state_table": [0, 0]}, "all zeros"),
        ({"state_table": [0, 180]}, "not phases"),
        ({"state_table": [0, np.pi]}, "not phases"),
        ({"start": np.ones(6)}, r"start has shape \(6,\).*\(2, 6\)"),
        ({"start": np.full((2, 6), 3)}, "state numbers"),
        ({"start": np.full((2, 6), np.inf)}, r"start\[0, 0\] is NaN or infinite"),
        ({"model": 3}, "model must be"),
        ({"method": lambda channels, case: None}, "answer of <lambda> must be an array"),
        ({"method": lambda channels, case: np.ones((6, 2))}, r"must be \(2, 6\)"),
        ({"method": lambda channels, case: np.full((2, 6), 2j)}, "passive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(**{"channels": CHANNELS} | arguments)


def test_numpy_numbers_and_lists_are_accepted():
    plain = solve(CHANNELS, case=2, bits=1, seed=3)
    other = solve(CHANNELS, case=np.int8(2), state_table=[1, -1], seed=np.uint8(3), time_limit_s=np.float32(100))
    assert other.sum_bits == pytest.approx(plain.sum_bits)


def test_powers_scale_the_snrs():
    powered = Channels(**GAINS, source_power_w=8, relay_power_w=18, noise_power_w=2)
    scaled = Channels.from_links(LINKS * np.array([2, 3, 2])[:, None, None])
    np.testing.assert_allclose(powered.links[..., :-1], scaled.links[..., :-1])
    np.testing.assert_allclose(powered.links[:2], scaled.links[:2])


@pytest.mark.parametrize("case", [1, 2])
def test_relay_only_uses_the_direct_paths_alone(case):
    solution = solve(CHANNELS, "relay-only", case)
    assert not solution.reflection.any()
    assert solution.sum_bits == pytest.approx(value(LINKS, case, np.zeros((2, 6))))


@pytest.mark.parametrize("bits", [None, 2])
def test_random_is_seeded_and_matched(bits):
    first, again, other = (solve(CHANNELS, "random", 2, bits, seed=seed) for seed in (1, 1, 2))
    assert first.sum_bits == again.sum_bits != other.sum_bits
    assert first.sum_bits == pytest.approx(value(LINKS, 2, first.reflection))
    np.testing.assert_allclose(np.abs(first.reflection), 1)
    assert (first.states is None) == (bits is None)


def test_an_own_solver_is_rounded_and_matched_but_not_improved():
    phases = np.exp(1j * np.array([[0.1, 1.5, 3, 4.9, 6, 0.7], [0.9] * 6]))
    mine = lambda channels, case: phases if channels is CHANNELS and case == 2 else None  # noqa: E731
    assert solve(CHANNELS, mine, 2).sum_bits == pytest.approx(value(LINKS, 2, phases))
    rounded = solve(CHANNELS, mine, 2, bits=2)
    assert rounded.states.tolist() == [[0, 1, 2, 3, 0, 0], [1] * 6]
    assert rounded.sum_bits == pytest.approx(value(LINKS, 2, 1j**rounded.states))


def test_an_own_solver_may_choose_a_weak_state():
    table, states = np.array([0.1, 1, 0, -1j]), np.arange(12).reshape(2, 6) % 4
    np.testing.assert_array_equal(solve(CHANNELS, lambda *_: table[states], state_table=table).states, states)


def test_an_own_solver_is_found_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "all_ones.py").write_text("def phases(channels, case):\n    return [[1] * channels.elements] * 2\n")
    (tmp_path / "will_not_load.py").write_text("1 / 0")
    path = list(sys.path)
    assert solve(CHANNELS, "all_ones:phases").sum_bits == pytest.approx(value(LINKS, 1, np.ones((2, 6))))
    for method, message in {
        "all_ones:other": "has no function other",
        "all_ones.py:phases": "as in my_solver:f for my_solver.py",
        "all_ones:": "module:function",
        "not_there:phases": "No module named",
        "will_not_load:phases": "ZeroDivisionError",
    }.items():
        with pytest.raises(InputError, match=message):
            check_method(method)
    assert sys.path == path
