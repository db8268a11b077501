"""The scorer against exhaustive search and plain averages."""

from itertools import product

import numpy as np
import pytest

from controller.rate import db_per_subcarrier, snrs, sum_bits
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.experiments.scorer import Scorer
from testbed.lab.settings import settings_of
from testbed.studies.loop_losses import loss_of_one_sounding
from tests.sim.worlds import world_of

TINY = {"topology": "link", "surface.rows": 2, "surface.columns": 2, "faults.state_error_deg": 0}
TINY |= {"scene.noise_dbm": -150, "scene.direct_loss_db": 45}
IDENTITY = np.arange(48)


def scorer_of(changes):
    bench, world = Bench().changed(changes), world_of(changes)
    return Scorer(world, settings_of(bench, load_surface(bench.surface, 2.4e9))), world


@pytest.mark.parametrize(
    "changes",
    [
        {"faults.true_states": [(-0.5, 0), (-2, 215), (-5, 60), (-3, 150)], "faults.dead_elements": [(1, 2)]},
        {"faults.mutual_coupling": 0.15},
        {"faults.tones": [(530e3, 10)]},
        {"faults.surface_connected": False},
        {"faults.stuck_columns": (1, 2)},
    ],
)
def test_perfect_csi_is_the_best_that_the_true_surface_can_do(changes):
    scorer, world = scorer_of(TINY | changes)
    rates = []
    for pattern in product(range(4), repeat=4):
        shown = world.panel.reflect(np.array([pattern]))
        tones = world.true_interference(scorer._frequencies, 64, 0.0, notched=True)
        rates.append(sum_bits(snrs(scorer.true_links(0.0, shown), shown, 1) / (1 + tones), IDENTITY))
    truth = scorer.score(0.0, scorer.shown((0.0,)), IDENTITY)
    assert truth.applied == pytest.approx(rates[0])
    assert -1e-4 < db_per_subcarrier(max(rates) - truth.perfect_csi, 48) < 0.1


def test_the_mean_over_an_interval_is_that_of_many_instants():
    scorer, _ = scorer_of({"scene.coherence_ms": 100})
    truths = [scorer.score(time_s, scorer.shown((0.0, 0.0)), IDENTITY) for time_s in (np.arange(20) + 0.5) * 0.002]
    expected = np.mean([(truth.applied, truth.perfect_csi) for truth in truths], axis=0)
    assert scorer.mean(0.0, 0.04, scorer.shown((0.0, 0.0)), IDENTITY) == pytest.approx(expected, abs=0.8)


def test_the_loss_of_one_sounding_does_not_rise_with_the_snr():
    """At 40 dB the receivers' gains are so low that their own noise counts, and it differs between the hops."""
    usual, loud = (np.mean([loss_of_one_sounding("sweep", snr_db, seed) for seed in range(6)]) for snr_db in (20, 40))
    assert loud < usual + 0.04
