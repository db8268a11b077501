"""The relaxation, against P5 written out plainly and against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

from controller import convex
from controller.beamforming.sdr_lifting import Lifting
from controller.beamforming.sdr_scs import Relaxation, randomise
from controller.problem import Problem


def low_rank_links(rng, subcarriers, elements, rank):
    def gaussian(*shape):
        return rng.normal(size=(*shape, 2)).view(complex)[..., 0]

    return gaussian(3, subcarriers, rank) @ gaussian(3, rank, elements + 1)


def relaxed_bits(links, case, factors, matching):
    relay, forward, overheard = ((abs(links[row] @ factors[row % 2]) ** 2).sum(axis=1) for row in range(3))
    return np.log2(1 + np.minimum(relay, (case - 1) * overheard + forward[matching])).sum()


def plain_bits(links, case, matching):
    size, scale = links.shape[2], np.mean(abs(links).sum(axis=2) ** 2)
    lifted = [cp.Variable((size, size), hermitian=True) for _ in range(2)]
    rules = [rule for x in lifted for rule in (x >> 0, cp.real(cp.diag(x)) == 1)]
    relay, forward, overheard = (
        cp.real(cp.diag(links[row] @ lifted[row % 2] @ links[row].conj().T)) / scale for row in range(3)
    )
    level = 1 / scale + cp.minimum(relay, (case - 1) * overheard + forward[matching])
    nats = cp.Problem(cp.Maximize(cp.sum(cp.log(level))), rules).solve(cp.SCS, eps=1e-5)
    return (nats + len(matching) * np.log(scale)) / np.log(2)


@pytest.mark.parametrize(
    ("case", "elements", "rank", "blocks"), [(1, 5, 3, 1), (2, 5, 3, 1), (1, 13, 2, 3), (2, 13, 1, 3)]
)
@pytest.mark.slow
def test_each_matching_gets_the_value_of_the_plain_relaxation(case, elements, rank, blocks):
    links = low_rank_links(np.random.default_rng(elements), 3, elements, rank)
    assert Lifting(np.vstack(links[: case + 1 : 2])).count == blocks
    relaxation = Relaxation(Problem(links, case))
    for matching in np.array([[0, 1, 2], [1, 2, 0]]):
        factors, status = relaxation.solve(matching)
        assert status == "done"
        assert np.allclose([np.linalg.norm(factor, axis=1) for factor in factors], 1, atol=0.02)
        assert relaxed_bits(links, case, factors, matching) == pytest.approx(
            plain_bits(links, case, matching), abs=0.03
        )


def test_a_program_too_large_to_keep_compiled_has_the_same_answer(monkeypatch):
    links, matching = low_rank_links(np.random.default_rng(0), 3, 5, 3), np.array([2, 0, 1])
    monkeypatch.setattr(convex, "MAX_COMPILED", 0)
    factors, _ = Relaxation(Problem(links, 2)).solve(matching)
    assert relaxed_bits(links, 2, factors, matching) == pytest.approx(plain_bits(links, 2, matching), abs=0.03)


@pytest.mark.parametrize("gain_db", [-60, 0, 100, 250])
def test_one_subcarrier_is_co_phased_at_any_scale(gain_db):
    rng = np.random.default_rng(1)
    links = low_rank_links(rng, 1, 12, 1) * 10 ** (gain_db / 20)
    problem, matching = Problem(links, 1), np.array([0])
    reflection = randomise(problem, Relaxation(problem).solve(matching)[0], matching, rng)
    weaker = min(abs(links[slot, 0] @ np.r_[reflection[slot], 1]) for slot in (0, 1))
    assert weaker == pytest.approx(abs(links[:2, 0]).sum(axis=1).min(), rel=0.01)
