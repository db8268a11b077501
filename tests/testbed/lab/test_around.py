"""Sounding around the pushed pattern, against a search on the true, coupled channel."""

import numpy as np

from controller import Channels, solve
from controller.estimation.estimate import Estimate
from controller.rate import db_per_subcarrier
from testbed import run_cycles
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import stages_of
from testbed.experiments.scorer import Scorer
from testbed.lab.sounders.around import of_all_elements
from tests.controller.signals import gaussian
from tests.testbed.experiments.loop.benches import STILL
from tests.testbed.opened import opened

COUPLED = STILL.changed({"topology": "link", "faults.mutual_coupling": 0.15})


def loss_db(bench, seed):
    """Of the eighth answer. The search tries each element's states in turn, from the best pattern without coupling."""
    with opened(bench, seed) as (_, parts, rig):
        *_, last = Loop(stages_of(parts), Solver(parts.settings, seed, False)).cycles(8)
        scorer, table = Scorer(rig.world, parts.settings), parts.settings.surface.table

        def bits(states):
            reflection = rig.world.panel.reflect(states[None])
            return np.log2(1 + abs(scorer.true_links(0, reflection)[0] @ np.append(reflection, 1)) ** 2).sum()

        states = solve(Channels.from_links(scorer.true_links(0)), state_table=table).states[0]
        for element in [*range(64)] * 2:
            trials = np.tile(states, (4, 1))
            trials[:, element] = range(4)
            states = max(trials, key=bits)
        return db_per_subcarrier(bits(states) - bits(last.states[0]), 48)


def test_with_coupling_it_comes_near_a_search_on_the_true_channel():
    usual = COUPLED.changed({"loop.sounding": "sweep"})
    around_db, usual_db = (np.mean([loss_db(bench, seed) for seed in range(3)]) for bench in (COUPLED, usual))
    assert around_db < min(0.4, usual_db - 0.25)


def test_its_cycles_are_measured_and_say_how_they_sounded():
    for line in run_cycles(COUPLED, 4, charge_host=False)[1:]:
        assert (line["sounding"], line["snr_origin"], line["sum_bits_baseline"]) == ("around", "measured", None)
        assert line["pushed_share"] < 0.5  # the sweeps take the surface for most of the time
        assert abs(db_per_subcarrier(line["sum_bits_measured"] - line["truth"]["applied"], 48)) < 0.4


def test_without_coupling_or_in_a_quick_room_it_sweeps_as_usual():
    for changes in ({"faults.mutual_coupling": 0}, {"scene.coherence_ms": 40}):
        assert {line["sounding"] for line in run_cycles(COUPLED.changed(changes), 4, charge_host=False)} == {"sweep"}


def test_the_estimate_is_exact_while_the_held_elements_stay_and_a_solver_leaves_them():
    rng, table = np.random.default_rng(0), 1j ** np.arange(4)
    switched, states = np.arange(16) % 2 == 0, rng.integers(4, size=16)
    half = 5 * gaussian(rng, 4, 9) * np.append(np.ones(8), 6)
    links = of_all_elements(Estimate(half, 0.0, np.zeros((1, 4))), switched, table[states]).links
    best = solve(Channels.from_links(links[None]), state_table=table).states[0]
    np.testing.assert_array_equal(best[~switched], states[~switched])
    np.testing.assert_allclose(links @ np.append(table[best], 1), half @ np.append(table[best][switched], 1))
