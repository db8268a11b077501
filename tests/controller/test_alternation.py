"""The paper's methods, through `solve`."""

import itertools
import signal

import numpy as np
import pytest
import scs

from controller import Channels, InputError, solve
from controller.alternation import alternate
from controller.bound import upper_bound_bits
from controller.matching.bnb import match_bnb
from controller.problem import Problem
from sim.propagation import draw_channels
from sim.scene import Scene

METHODS = ["dcp", "bnb", "dcp+fast", "bnb+fast", "exact+sdr", "dcp-printed", "dcp-scs", "bnb-scs"]


def draw(seed=0, elements=8, subcarriers=4, **scene):
    return draw_channels(Scene(preset="paper", **scene), elements, subcarriers, np.random.default_rng(seed))


def recomputed(channels, case, solution):
    relay, forward, overheard = (
        abs(channels.links[row] @ np.r_[solution.reflection[row % 2], 1]) ** 2 for row in range(3)
    )
    return np.log2(1 + np.minimum(relay, (case - 1) * overheard + forward[solution.matching])).sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("case", "bits"), [(1, None), (2, 2)])
def test_the_answer_is_feasible_and_is_the_best_of_its_history(method, case, bits):
    channels = draw(blockage_db=20)
    solution = solve(channels, method, case, bits)
    assert solution.status == "done"
    assert sorted(solution.matching) == [0, 1, 2, 3]
    assert np.allclose(abs(solution.reflection), 1)
    if bits:
        assert np.allclose(solution.reflection, 1j**solution.states)
    assert solution.sum_bits == pytest.approx(recomputed(channels, case, solution), abs=1e-4)
    assert list(solution.history) == sorted(solution.history)
    assert solution.history[0] < solution.history[-1] == solution.sum_bits


@pytest.mark.parametrize("method", ["dcp", "bnb"])
@pytest.mark.parametrize(("case", "scene"), [(1, {}), (2, {"blockage_db": 20}), (2, {"noise_dbm": -20})])
@pytest.mark.slow
def test_the_answer_is_near_the_bound(method, case, scene):
    draws = [draw(seed, 16, 3, **scene) for seed in range(3)]
    gaps = [upper_bound_bits(channels, case) - solve(channels, method, case).sum_bits for channels in draws]
    assert min(gaps) >= 0
    assert np.mean(gaps) * 3.0103 / 3 < 0.25


def test_a_bad_beamformer_cannot_lower_the_answer():
    channels = draw()
    good = solve(channels, "fast")
    problem = Problem(channels.links, 1, start=good.reflection)
    solution = alternate(problem, match_bnb, lambda reflection, matching: (-reflection, "inaccurate"))
    assert solution.sum_bits == pytest.approx(good.sum_bits, abs=1e-4)
    assert np.allclose(solution.reflection, good.reflection, atol=1e-5)
    assert solution.status == "inaccurate"


def test_an_answer_does_not_depend_on_what_was_solved_before():
    first = solve(draw(0), "dcp", 2)
    solve(draw(1), "dcp", 2)
    assert np.array_equal(solve(draw(0), "dcp", 2).reflection, first.reflection)


@pytest.mark.parametrize("method", ["dcp", "bnb", "dcp-scs"])
def test_whenever_the_time_runs_out_there_is_a_true_answer(method, monkeypatch):
    channels, statuses = draw(), set()
    for limit_s in (0.5, 2.5, 3.5, 4.5, 6.5, 9.5, 1000):
        monkeypatch.setattr("time.perf_counter", itertools.count(0.0).__next__)
        solution = solve(channels, method, time_limit_s=limit_s)
        monkeypatch.undo()
        assert solution.sum_bits == pytest.approx(recomputed(channels, 1, solution))
        statuses.add(solution.status)
    assert statuses == {"time-limit", "done"}


def test_scs_is_given_the_time_that_is_left(monkeypatch):
    limits, real = [], scs.solve
    monkeypatch.setattr(scs, "solve", lambda *a, **k: (limits.append(k["time_limit_secs"]), real(*a, **k))[1])
    solve(draw(), "dcp-scs", time_limit_s=500)
    assert len(limits) >= 3
    assert 0 < limits[-1] < limits[0] < 500


def test_ctrl_c_inside_scs_reaches_the_caller(monkeypatch):
    real = scs.solve

    def interrupted(*arguments, **options):
        raw = real(*arguments, **options)
        raw["info"]["status_val"] = scs.SIGINT
        return raw

    monkeypatch.setattr(scs, "solve", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(draw(), "dcp-scs")
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_default_bench_size_is_solved():
    channels = draw_channels(Scene(), 64, 48, np.random.default_rng(0))
    assert (upper_bound_bits(channels, 1) - solve(channels, "dcp").sum_bits) * 3.0103 / 48 < 0.5


@pytest.mark.parametrize(
    ("method", "elements", "subcarriers"),
    [
        ("bnb", 8, 17),
        ("dcp", 8, 1025),
        ("dcp", 4097, 4),
        ("dcp-scs", 8, 129),
        ("dcp-scs", 2048, 4),
        ("exact+sdr", 8, 1025),
    ],
)
def test_a_size_too_large_is_refused_with_the_method_to_use(method, elements, subcarriers):
    with pytest.raises(InputError, match="use the method fast"):
        solve(draw(0, elements, subcarriers), method)


@pytest.mark.parametrize("dead", [np.s_[:], np.s_[1], np.s_[0, 0], np.s_[:, :, :-1], np.s_[:, :, -1]])
def test_dead_links_are_solved(dead):
    links = draw(elements=3, subcarriers=2).links.copy()
    links[dead] = 0
    channels = Channels.from_links(links)
    best = max(solve(channels, "dcp", 2, seed=seed).sum_bits for seed in (0, 1))  # a start can fix the wrong matching
    assert best == pytest.approx(upper_bound_bits(channels, 2), abs=0.05)
