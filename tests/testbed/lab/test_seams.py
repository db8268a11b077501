"""`Acquirer`, `Estimator` and `Sounder`, each alone on a channel that is known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from controller.estimation.shared_phase import training_flips
from testbed.lab.estimators import ESTIMATORS
from testbed.lab.lab import Lab
from testbed.lab.parts import start_parts
from tests.controller.signals import gaussian
from tests.testbed.lab.gear import BENCH, Gear


def test_the_acquirer_reads_each_pattern_in_order_and_brings_the_pushed_one_back():
    gear = Gear()
    pushed, *patterns = gear.rng.integers(2, size=(6, 16))
    gear.acquirer.push(pushed[None])
    (heard,) = gear.acquirer.read_each(patterns, BENCH.links)
    read_dbm = [10 * np.log10(one.sinr[0]) - 90 for one in heard]
    np.testing.assert_allclose(read_dbm, gear.power_dbm(np.array(patterns)), atol=0.25)
    assert gear.acquirer.measure(BENCH.links).snr_db["link"][0] - 90 == pytest.approx(gear.power_dbm(pushed), abs=0.25)


@pytest.mark.parametrize(
    ("fault", "gain_moves", "passes"), [("clipped", True, 4), ("clipped", False, 1), ("jammed", False, 2)]
)
def test_a_list_is_read_again_only_while_that_can_help(fault, gain_moves, passes):
    gear = Gear()
    meter, read = gear.acquirer.meter, gear.acquirer.meter.read
    meter.read = lambda links, samples: [replace(one, **{fault: True}) for one in read(links)]
    meter.adjust = lambda samples=0: gain_moves
    (heard,) = gear.acquirer.acquire(np.eye(3, 16, dtype=int), BENCH.links)
    assert all(one.spoilt for one in heard)
    assert len(gear.true_dbm) == 3 * passes


@pytest.mark.parametrize(
    ("kind", "name"), [("shared_phase", "auto"), ("shared_phase", "least-squares"), ("separate", "auto")]
)
def test_every_estimator_finds_the_gains_and_knows_its_error(kind, name):
    rng, variance = np.random.default_rng(0), 0.01
    links = gaussian(rng, 24, 17)
    reflections = 1j ** rng.integers(4, size=(100, 16)) if kind == "separate" else 1.0 - 2 * training_flips(16)
    responses = reflections @ links[:, :-1].T + links[:, -1] + variance**0.5 * gaussian(rng, len(reflections), 24)
    estimate = getattr(ESTIMATORS[name], kind)(responses, reflections, variance)
    turned = estimate.links * np.exp(1j * np.angle(np.vecdot(estimate.links, links)))[:, None]
    assert 0.5 < np.mean(np.abs(turned - links)[:, :-1] ** 2) / estimate.variance < 2


def test_a_sounder_does_what_it_forecast_and_its_gains_predict_unseen_patterns():
    gear = Gear(direct=3)
    sounder = start_parts(gear.acquirer).sounder
    forecast, start_s, before = sounder.forecast, gear.time_s, len(gear.true_dbm)
    sounding = sounder.sound()
    assert len(gear.true_dbm) - before == forecast.plan.patterns
    assert gear.time_s - start_s == pytest.approx(forecast.cycle_s, rel=0.05)
    patterns = gear.rng.integers(2, size=(50, 16))
    (links,) = {tuple(row) for row in sounding.estimates[BENCH.links[0]].links}
    predicted = np.abs((1 - 2 * patterns) @ links[:-1] + links[-1])
    true = 10 ** ((gear.power_dbm(patterns) + 90) / 20)
    assert np.linalg.norm(predicted - true) < 0.05 * np.linalg.norm(true)


def test_a_lab_has_only_the_users_names():
    lab = Lab(start_parts(Gear().acquirer))
    methods = {"show", "apply", "select", "measure", "measure_each", "capture", "sound", "sound_receivers", "close"}
    assert {name for name in dir(lab) if name[0] != "_"} == methods | {"state_table", "shape", "links", "pilot"}
