"""Branch and bound, and the penalty method, against the assignment oracle."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from controller.matching import bnb
from controller.matching.bnb import match_bnb
from controller.matching.dcp import PENALTY, match_dcp
from controller.matching.dcp_scs import match_dcp_scs, penalised_shares


def draw_snr(rng, size, case):
    snr = rng.exponential(size=(3, size)) * 10 ** (rng.choice([-10, 0, 10, 30, 90]) / 10)
    return snr * np.array([1, 10 ** rng.uniform(-0.5, 0.5), (case - 1) * 10 ** rng.uniform(-1.5, 0)])[:, None]


def table(snr):
    return np.array([[np.log2(1 + min(a, c + b)) for b in snr[1]] for a, c in zip(snr[0], snr[2], strict=True)])


def loss_db(snr, matching):
    bits = table(snr)
    assert sorted(matching) == list(range(len(bits)))
    best = bits[linear_sum_assignment(bits, maximize=True)].sum()
    return 3.0103 * (best - bits[np.arange(len(bits)), matching].sum()) / len(bits)


def with_worst_diagonal(snr):
    return np.array([snr[0], snr[1, linear_sum_assignment(table(snr))[1]], snr[2]])


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.slow
def test_bnb_equals_the_oracle_on_1000_problems(case):
    rng = np.random.default_rng(case)
    for index in range(1000):
        snr = draw_snr(rng, 1 + index % 8, case)
        matching, status = match_bnb(snr)
        assert status == "done"
        assert loss_db(snr, matching) < 1e-8


def test_bnb_prunes_nearly_the_whole_tree(monkeypatch):
    nodes, bound = itertools.count(), bnb._bound
    monkeypatch.setattr(bnb, "_bound", lambda *arguments: (next(nodes), bound(*arguments))[1])
    rng = np.random.default_rng(0)
    for _ in range(20):
        match_bnb(draw_snr(rng, 8, 2))
    assert next(nodes) / 20 < 400  # of 109,600


@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize("arrange", [np.asarray, with_worst_diagonal])
def test_dcp_in_scs_ends_binary_and_near_the_oracle(size, case, arrange):
    rng = np.random.default_rng([size, case])
    losses = []
    for _ in range(30):
        snr = arrange(draw_snr(rng, size, case))
        shares, status = penalised_shares(snr)
        assert status == "done"
        assert np.abs(shares - shares.round()).max() < 0.011
        losses.append(loss_db(snr, shares.argmax(axis=1)))
    assert np.mean(losses) < 0.01


@pytest.mark.parametrize("case", [1, 2])
def test_the_quick_step_is_the_optimum_of_its_linear_program_and_the_next_step_stays_there(case):
    rng = np.random.default_rng(case)
    for index in range(300):
        snr = draw_snr(rng, 1 + index % 24, case)
        matching, status = match_dcp(snr)
        assert status == "done"
        rows, bonus_bits = np.arange(len(matching)), 2 * PENALTY * min(1, snr.max()) / np.log(2)
        for last in (np.argsort(snr[0] - snr[2]), np.argsort(snr[1])), (rows, matching):
            slope = table(snr)
            slope[last] += bonus_bits
            assert slope[rows, matching].sum() == pytest.approx(slope[linear_sum_assignment(-slope)].sum(), abs=1e-7)
        assert loss_db(snr, matching) < 0.01


def test_the_printed_form_ends_binary_and_beats_its_start():
    rng = np.random.default_rng(0)
    problems = [with_worst_diagonal(rng.exponential(size=(3, 4)) * [[30], [30], [0]]) for _ in range(10)]
    answers = [match_dcp(snr, printed=True) for snr in problems]
    assert {status for _, status in answers} == {"done"}
    reached = sum(loss_db(snr, matching) for snr, (matching, _) in zip(problems, answers, strict=True))
    assert reached < 0.6 * sum(loss_db(snr, np.arange(4)) for snr in problems)


@pytest.mark.parametrize("match", [match_bnb, match_dcp, match_dcp_scs])
class TestBoth:
    @pytest.mark.parametrize("level", [0.0, 5.0, 1e30])
    def test_when_every_matching_ties(self, match, level):
        matching, status = match(np.full((3, 5), level))
        assert (sorted(matching), status) == ([0, 1, 2, 3, 4], "done")

    def test_past_the_deadline_it_gives_the_diagonal(self, match):
        matching, status = match(draw_snr(np.random.default_rng(0), 5, 2), 0.0)
        assert (matching.tolist(), status) == ([0, 1, 2, 3, 4], "time-limit")
