"""The shipped networks, through `solve`."""

import subprocess
import sys
from itertools import product

import numpy as np
import pytest

from controller import Channels, solve
from controller.learning.inference import time_inference
from controller.learning.model_file import open_model, shipped_folder
from controller.learning.quantise import TURNS, quantise
from controller.problem import Problem
from controller.rate import db_per_subcarrier, snrs, sum_bits
from controller.states import ideal_table, round_to_states
from sim.propagation import draw_channels
from sim.scene import Scene

both_cases = pytest.mark.parametrize("case", [1, 2])
MEASURED = np.array([0.9, 0.3 * np.exp(2.2j), 0.8 * np.exp(-2.5j), 0.7 * np.exp(0.9j)])


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


def scene_draws(subcarriers, elements, **keys):
    return lambda rng: draw_channels(Scene(**keys), elements, subcarriers, rng)


def few_rays(rng):
    """Three rays to the surface and three from it, so that neighbouring elements are correlated."""
    elements, subcarriers = np.arange(64), np.arange(32)[:, None]
    angle, delay = rng.random((2, 2, 3, 3, 1, 1))
    rays = gaussian(rng, 2, 3, 3, 1, 1) * np.exp(2j * np.pi * (angle * elements + 6 * delay * subcarriers / 32))
    return Channels.from_links(np.concatenate([rays.sum(2).prod(0), gaussian(rng, 3, 32, 1)], -1))


def dead_subcarriers(rng):
    return Channels.from_links(scene_draws(16, 64)(rng).links * (rng.random((3, 16, 1)) > 0.2))


# Each name's limit on the mean loss, in dB. All but the first three and the last lie outside the training set.
KINDS = {
    "paper": (0.1, scene_draws(4, 32, preset="paper")),
    "blocked": (0.15, scene_draws(4, 64, preset="paper", blockage_db=20)),
    "lab": (0.1, scene_draws(48, 64)),
    "256 subcarriers": (0.2, scene_draws(256, 36, preset="paper", taps=5)),
    "1024 elements": (0.2, scene_draws(6, 1024, preset="paper")),
    "1 element": (0.2, scene_draws(5, 1, preset="paper")),
    "no direct path": (0.2, scene_draws(12, 49, preset="paper", direct_loss_db=np.inf)),
    "line of sight": (0.2, scene_draws(12, 49, preset="paper", rician_k=100)),
    "few rays": (0.2, few_rays),
    "dead subcarriers": (0.2, dead_subcarriers),
    "independent subcarriers": (0.5, lambda rng: Channels.from_links(gaussian(rng, 3, 24, 65))),
}


def mean_loss_db(draw, case, draws=100, model=None, **options):
    rng = np.random.default_rng(5)
    losses = []
    for channels in (draw(rng) for _ in range(draws)):
        ours = solve(channels, "learned", case, model=model, **options)
        behind = solve(channels, "fast", case, **options).sum_bits - ours.sum_bits
        losses.append(db_per_subcarrier(behind, channels.subcarriers))
    return np.mean(losses)


@both_cases
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_it_stays_close_to_fast(kind, case):
    limit_db, draw = KINDS[kind]
    assert mean_loss_db(draw, case) <= limit_db


@both_cases
@pytest.mark.parametrize("table", [ideal_table(1), ideal_table(2), MEASURED])
@pytest.mark.slow
def test_states_come_from_the_table_and_stay_close_to_fast(table, case):
    channels = scene_draws(48, 64)(np.random.default_rng(0))
    answer = solve(channels, "learned", case, state_table=table)
    assert np.array_equal(answer.reflection, table[answer.states])
    assert answer.sum_bits == pytest.approx(sum_bits(snrs(channels.links, answer.reflection, case), answer.matching))
    assert mean_loss_db(scene_draws(48, 64), case, state_table=table) <= 0.3


@pytest.mark.parametrize("gain_db", [-200, -60, 0, 120, 270])
def test_one_subcarrier_meets_the_closed_form_at_any_snr(gain_db):
    links = gaussian(np.random.default_rng(1), 2, 1, 21) * 10 ** (gain_db / 20)
    reached = snrs(links, solve(Channels.from_links(links), "learned").reflection, 1)[:2, 0]
    assert reached / np.abs(links).sum((1, 2)) ** 2 == pytest.approx(1, rel=1e-4)


@both_cases
def test_it_is_blind_to_each_links_phase_and_to_the_order_of_elements(case):
    rng = np.random.default_rng(2)
    links = gaussian(rng, 3, 6, 21)
    order = rng.permutation(20)
    changed = links[..., [*order, 20]] * np.exp(1j * np.array([0.4, 2.0, -1.3]))[:, None, None]
    first, second = (solve(Channels.from_links(one), "learned", case).reflection for one in (links, changed))
    assert np.allclose(first[:, order], second, atol=1e-2)


@both_cases
@pytest.mark.parametrize("silent", [np.s_[:], np.s_[1], np.s_[2], np.s_[..., :-1], np.s_[..., 3]])
def test_silent_links_give_a_valid_answer(silent, case):
    links = gaussian(np.random.default_rng(3), 3, 4, 9)
    links[silent] = 0
    channels = Channels.from_links(links)
    answer = solve(channels, "learned", case)
    assert np.allclose(abs(answer.reflection), 1)
    assert answer.sum_bits >= solve(channels, "random", case).sum_bits - 1e-9


def test_the_seed_sets_the_starts():
    channels = Channels.from_links(gaussian(np.random.default_rng(4), 3, 16, 33))
    first, again, other = (solve(channels, "learned", seed=seed).reflection for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("seed", range(5))
def test_quantising_keeps_the_best_two_roundings(seed):
    rng = np.random.default_rng(seed)
    problem, reflection = Problem(gaussian(rng, 3, 5, 13), case=1), np.exp(2j * np.pi * rng.random((2, 12)))
    best = max(
        problem.solution(MEASURED[round_to_states(reflection * np.array(turns)[:, None], MEASURED)]).sum_bits
        for turns in product(TURNS, repeat=2)
    )
    assert problem.solution(MEASURED[quantise(problem.links, 1, reflection, MEASURED)]).sum_bits == pytest.approx(best)


@both_cases
def test_the_papers_pair_beats_random_phases_and_keeps_its_own_matching(case):
    path, rng = shipped_folder() / f"paper-case{case}.onnx", np.random.default_rng(6)
    gains_db = []
    for channels in (scene_draws(4, 8, preset="paper")(rng) for _ in range(60)):
        answer = solve(channels, "learned", case, model=path)
        scores = open_model(path, case).run(channels.links, case, seed=0)[1]
        assert scores[range(4), answer.matching].sum() == pytest.approx(
            max(scores[range(4), order].sum() for order in product(range(4), repeat=4) if len(set(order)) == 4)
        )
        assert answer.sum_bits == pytest.approx(
            sum_bits(snrs(channels.links, answer.reflection, case), answer.matching)
        )
        gains_db.append(db_per_subcarrier(answer.sum_bits - solve(channels, "random", case).sum_bits, 4))
    assert np.mean(gains_db) > 1


@both_cases
@pytest.mark.slow
def test_the_tuned_pair_stays_near_fast(case):
    path, rng = shipped_folder() / f"paper-tuned-case{case}.onnx", np.random.default_rng(7)
    losses_db = [
        db_per_subcarrier(solve(one, case=case).sum_bits - solve(one, "learned", case, model=path).sum_bits, 4)
        for one in (scene_draws(4, 8, preset="paper")(rng) for _ in range(300))
    ]
    assert np.mean(losses_db) < 0.4


@both_cases
def test_the_tuned_pair_is_blind_to_level_and_to_each_paths_phase(case):
    path, rng = shipped_folder() / f"paper-tuned-case{case}.onnx", np.random.default_rng(8)
    links, turns = scene_draws(4, 8, preset="paper")(rng).links, np.exp(7j * rng.random(8))
    changed = 1e-4 * links * np.r_[turns, 1] * np.exp(7j * rng.random((3, 4, 1)))
    first, second = (solve(Channels.from_links(one), "learned", case, model=path) for one in (links, changed))
    assert np.allclose(first.reflection, second.reflection * turns, atol=1e-3)


@both_cases
@pytest.mark.parametrize("silent", [np.s_[:], np.s_[1], np.s_[:, 2], np.s_[..., :-1], np.s_[..., -1]])
def test_the_tuned_pair_answers_silent_links(silent, case):
    links = gaussian(np.random.default_rng(3), 3, 4, 9)
    links[silent] = 0
    answer = solve(Channels.from_links(links), "learned", case, model=shipped_folder() / f"paper-tuned-case{case}.onnx")
    assert np.allclose(abs(answer.reflection), 1)


def test_it_needs_neither_torch_nor_fast():
    script = """
import sys
sys.modules.update(dict.fromkeys(["torch", "onnx", "controller.beamforming.fast"]))
import numpy as np
from controller import Channels, solve
from controller.learning.model_file import shipped_folder
for case in (1, 2):
    for bits in (None, 2):
        print(round(solve(Channels.from_links(np.ones((3, 1, 3))), "learned", case, bits).sum_bits, 3))
    tuned = shipped_folder() / f"paper-tuned-case{case}.onnx"
    assert solve(Channels.from_links(np.ones((3, 4, 9))), "learned", case, model=tuned).sum_bits > 0
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == [f"{np.log2(1 + 3**2):.3f}"] * 4, done.stderr


def test_each_call_is_timed():
    seconds = time_inference(None, 2, 48, 64, calls=7)
    assert seconds.shape == (7,)
    assert (seconds > 0).all()
