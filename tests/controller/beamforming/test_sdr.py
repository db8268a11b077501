"""The relaxation in low rank, against P5 written out plainly for SCS and against closed forms."""

import os
import subprocess
import sys
import time
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from controller import Channels, InputError, solve
from controller.beamforming import sdr
from controller.beamforming.sdr import Relaxation
from controller.problem import Problem
from tests.controller.problems import loss_db, normal, random_links, value

DRAWS = int(os.environ.get("RELAXATION_DRAWS", 36))  # for each case
SIZES = ((2, 3), (4, 8), (6, 5), (8, 12))
SCS_TOLERANCE = 1e-6
SCS_ERROR_DB = 0.0001  # what that tolerance may move SCS's value by


@cache
def plain_program(subcarriers, size):
    lifted = [cp.Variable((size, size), hermitian=True) for _ in range(2)]
    entries = [cp.hstack([cp.vec(cp.real(x), order="C"), cp.vec(cp.imag(x), order="C")]) for x in lifted]
    forms = [cp.Parameter((subcarriers, 2 * size**2)) for _ in range(3)]
    relay, forward, overheard = (form @ entries[row % 2] for row, form in enumerate(forms))
    noise, level = cp.Parameter(subcarriers), cp.Variable(subcarriers)
    rules = [rule for x in lifted for rule in (x >> 0, cp.real(cp.diag(x)) == 1)]
    rules += [level <= noise + relay, level <= noise + forward + overheard]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(level))), rules), forms, noise


def scs_bits(links, case, matching):
    program, forms, noise = plain_program(*links.shape[1:])
    paired = np.array([links[0], links[1, matching], (case - 1) * links[2]])
    peaks = abs(paired).sum(axis=2) ** 2
    scale = 1 + np.minimum(peaks[0], peaks[1] + peaks[2])
    for form, rows in zip(forms, paired / np.sqrt(scale)[:, None], strict=True):
        outer = (rows[:, :, None] * rows[:, None].conj()).reshape(len(rows), -1)
        form.value = np.hstack([outer.real, -outer.imag]) * (scale > 1)[:, None]
    noise.value = 1 / scale
    nats = program.solve(cp.SCS, eps=SCS_TOLERANCE, warm_start=False)
    return (nats + np.log(scale).sum()) / np.log(2)


def awkward(case, draw):
    """Links from -5 to 90 dB, of any rank: a third with a dead subcarrier, and a third with no direct path."""
    rng = np.random.default_rng([case, draw])
    subcarriers, elements = SIZES[draw % len(SIZES)]
    links = random_links([case, draw], subcarriers, elements, rng.uniform(-5, 90), rng.integers(1, 9))
    links *= 10 ** (rng.uniform(-3, 3, (3, 1, 1)) / 20)
    if draw % 3 == 0:
        links[rng.integers(2), rng.integers(subcarriers)] = 0
    links[:, :, -1] *= rng.choice([0, 1, 5])
    return links, rng.permutation(subcarriers)


def relaxed_bits(links, case, factors, matching):
    relay, forward, overheard = ((abs(links[row] @ factors[row % 2]) ** 2).sum(axis=1) for row in range(3))
    return np.log1p(np.minimum(relay, (case - 1) * overheard + forward[matching])).sum() / np.log(2)


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.slow
def test_the_value_is_that_of_scs_and_the_certificate_is_never_under_it(case, monkeypatch):
    errors_db, margins_db = [], []
    for draw in range(DRAWS):
        links, matching = awkward(case, draw)
        reference = scs_bits(links, case, matching)
        for steps in (0, 1, 5, sdr.MAX_STEPS):  # the certificate must hold however early the search stops
            with monkeypatch.context() as patch:
                patch.setattr(sdr, "MAX_STEPS", steps)
                relaxation = Relaxation(Problem(links, case))
                relaxed = relaxation.solve(matching)
            margins_db.append(loss_db(relaxed.bound_bits, reference, links))
        assert relaxed.status == "done"
        assert np.allclose(np.linalg.norm(np.hstack(relaxation.factors()), axis=1), np.sqrt(2))
        assert abs(loss_db(relaxed.bits, relaxed_bits(links, case, relaxation.factors(), matching), links)) < 2e-4
        errors_db.append(abs(loss_db(reference, relaxed.bits, links)))
    print(f"values differ by {max(errors_db):.4f} dB at most; the least margin is {min(margins_db):.5f} dB")
    assert max(errors_db) < 0.01
    assert min(margins_db) > -SCS_ERROR_DB


@pytest.mark.parametrize(("subcarriers", "elements", "rank"), [(20, 15, 16), (48, 64, 7), (48, 64, 40), (33, 200, 33)])
def test_at_sizes_beyond_scs_no_certificate_is_under_a_closely_solved_value(subcarriers, elements, rank, monkeypatch):
    links, matching = random_links(0, subcarriers, elements, rank=rank), np.arange(subcarriers)
    monkeypatch.setattr(sdr, "TOLERANCE_DB", 0.0015)
    relaxation = Relaxation(Problem(links, 2))
    assert relaxation.solve(matching).status == "done"
    reached = relaxed_bits(links, 2, relaxation.factors(), matching)
    monkeypatch.setattr(sdr, "_first_rank", lambda mix: 1)  # where the bound rests on the eigenvalue alone
    for steps in (3, 20, 45, 100, 300):
        monkeypatch.setattr(sdr, "MAX_STEPS", steps)
        assert Relaxation(Problem(links, 2)).solve(matching).bound_bits > reached


def test_a_rank_that_is_too_low_is_raised_or_reported(monkeypatch):
    links, matching = 10 * normal(np.random.default_rng(0), 3, 24, 41), np.arange(24)
    monkeypatch.setattr(sdr, "_first_rank", lambda mix: 1)
    relaxation = Relaxation(Problem(links, 1))
    raised = relaxation.solve(matching)
    assert raised.status == "done"
    assert min(factor.shape[1] for factor in relaxation.factors()) >= 3
    monkeypatch.setattr(sdr, "MAX_RANK", 1)
    held = Relaxation(Problem(links, 1)).solve(matching)
    assert held.status == "inaccurate"
    assert held.bits < raised.bits < held.bound_bits
    solution = solve(Channels.from_links(links), "dcp")
    assert solution.status == "inaccurate"
    assert solution.relaxation_gap_db > 0.1


def test_the_deadline_stops_a_long_solve_and_its_certificate_still_holds():
    links, matching = 10 * normal(np.random.default_rng(0), 3, 64, 257), np.arange(64)
    stopped = Relaxation(Problem(links, 2, deadline_s=time.perf_counter())).solve(matching)
    whole = Relaxation(Problem(links, 2)).solve(matching)
    assert (stopped.status, whole.status) == ("time-limit", "done")
    assert stopped.bits < whole.bits < whole.bound_bits < stopped.bound_bits


@pytest.mark.parametrize("gain_db", [-200, -60, 0, 100, 270])
@pytest.mark.parametrize("imbalance_db", [0, -150])
def test_one_subcarrier_is_co_phased_at_any_scale(gain_db, imbalance_db):
    links = random_links(1, 1, 12, gain_db) * 10 ** (np.array([0, imbalance_db, 0])[:, None, None] / 20)
    best = np.log1p(abs(links[:2, 0]).sum(axis=1).min() ** 2) / np.log(2)
    relaxation, matching = Relaxation(Problem(links, 1)), np.array([0])
    relaxed = relaxation.solve(matching)
    assert relaxed.status == "done"
    assert best * (1 - 1e-6) <= relaxed.bound_bits <= best + 0.002 * min(best, 1.5)
    assert value(links, 1, relaxation.randomise(matching)) == pytest.approx(best, abs=0.004 * min(best, 1))


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize("bits", [None, 1])
def test_the_randomisation_is_as_good_as_the_best_of_every_pair(case, bits):
    from controller.beamforming.sdr_scs import randomise

    losses_db = []
    for seed in range(20):
        links, matching = random_links(seed, 6, 24, rank=5), np.roll(np.arange(6), seed)
        problem = Problem(links, case, bits and np.array([1, -1 + 0j]), seed=seed)
        relaxation = Relaxation(problem)
        relaxation.solve(matching)
        factors = [factor.astype(complex) for factor in relaxation.factors()]
        plain = randomise(problem, factors, matching, np.random.default_rng(seed))
        found = relaxation.randomise(matching)
        losses_db.append(loss_db(value(links, case, plain, matching), value(links, case, found, matching), links))
    assert abs(np.mean(losses_db)) < (0.08 if bits else 0.03)


def test_a_measured_table_gives_exactly_its_states():
    table = np.array([0.9, 0.6j * np.exp(0.3j), -0.75, 0, 0.5 - 0.6j])
    channels = Channels.from_links(random_links(0, 8, 32))
    solution = solve(channels, "dcp", 2, state_table=table)
    assert np.array_equal(solution.reflection, table[solution.states])
    assert loss_db(solve(channels, "fast", 2, state_table=table).sum_bits, solution.sum_bits, channels.links) < 0.5


@pytest.mark.parametrize("bits", [None, 2])
def test_its_own_last_answer_is_never_made_worse(bits):
    for seed in range(10):
        channels = Channels.from_links(random_links(seed, 8, 16))
        first = solve(channels, "dcp", 2, bits)
        assert solve(channels, "dcp", 2, bits, start=first.reflection, seed=1).sum_bits >= first.sum_bits - 1e-9


def test_a_plain_link_is_solved_to_its_relaxation():
    links = random_links(0, 16, 32, rank=2)[:1]
    solution = solve(Channels.from_links(links), "dcp")
    assert solution.status == "done"
    assert abs(loss_db(solve(Channels.from_links(links)).sum_bits, solution.sum_bits, links)) < 0.05


def test_odd_links_always_meet_their_certificate():
    rng = np.random.default_rng(0)
    for draw in range(300):
        subcarriers, elements = rng.choice([1, 2, 5, 16, 17, 33]), rng.choice([1, 2, 7, 15, 16, 40])
        links = random_links(draw, subcarriers, elements, rng.uniform(-40, 120), rng.integers(1, 10))
        links[:, :, -1] *= rng.choice([0, 1, 30, 1000])
        for shape in (3, 1, 1), (3, subcarriers, 1), (3, 1, elements + 1):
            links *= 10 ** (rng.normal(size=shape) * rng.choice([0, 0.3, 1])) * (rng.random(shape) > 0.05)
        channels, case = Channels.from_links(links), 1 + draw % 2
        solution = solve(channels, "dcp", case)
        assert (solution.status, solution.relaxation_gap_db <= sdr.TOLERANCE_DB * 1.001) == ("done", True), draw
        assert solution.sum_bits == pytest.approx(value(links, case, solution.reflection), abs=0.01 * subcarriers)


def test_links_of_too_high_a_rank_are_refused(monkeypatch):
    monkeypatch.setattr(sdr, "MAX_SPAN", 6)
    assert solve(Channels.from_links(random_links(0, 16, 32, rank=6)), "dcp").status == "done"
    with pytest.raises(InputError, match="rank over 6"):
        solve(Channels.from_links(random_links(0, 16, 32, rank=7)), "dcp")


def test_each_of_dcp_and_fast_loads_only_what_it_needs():
    code = """import sys, controller, numpy
channels = controller.Channels.from_links(numpy.ones((3, 4, 5)))
controller.solve(channels, "fast", 2)
print("controller.kernels.sdr" in sys.modules, end=" ")
controller.solver._load("dcp", 2)
loaded = set(sys.modules)
controller.solve(channels, "dcp", 2, 2)
print("cvxpy" in loaded, [name for name in set(sys.modules) - loaded if not name.startswith("numpy")])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False False []"
