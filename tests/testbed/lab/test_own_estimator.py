"""A user's `estimator(reflections, responses)` in the loop, on every kind of bench."""

import sys

import pytest

from controller import InputError
from controller.rate import db_per_subcarrier
from testbed import run_cycles
from testbed.bench.presets import preset
from tests.testbed.experiments.loop.benches import STILL, loss_db

MINE = """
import numpy as np

def least_squares(reflections, responses):
    design = np.column_stack([reflections, np.ones(len(reflections))])
    return np.linalg.lstsq(design, responses, rcond=None)[0].T

def noise(reflections, responses):
    return np.random.default_rng(0).normal(size=(responses.shape[1], reflections.shape[1] + 1))

def zeros(reflections, responses):
    return 0 * noise(reflections, responses)

def nan(reflections, responses):
    return np.nan * noise(reflections, responses)

def transposed(reflections, responses):
    return least_squares(reflections, responses).T

def nothing(reflections, responses):
    pass

def raising(reflections, responses):
    return 1 / 0
"""
SMALL = {"surface.rows": 4, "surface.columns": 4, "loop.deadline_ms": 1e4}


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop("mine", None)


def run(bench, function, cycles=2):
    return run_cycles(bench.changed({"loop.estimator": f"mine:{function}"}), cycles, charge_host=False)


@pytest.mark.parametrize(
    "bench",
    [
        STILL.changed({"solver.case": 2}),
        STILL.changed({"topology": "link", "faults.burst_duty": 0.1}),
        STILL.changed(SMALL | {"topology": "link", "loop.sounding": "stepped", "surface.bits": 1}),
        preset("analyser").changed(SMALL),
        preset("power-meter").changed(SMALL),
    ],
)
def test_two_lines_of_least_squares_lose_under_a_decibel(bench):
    assert loss_db(run(bench, "least_squares")) < 1


@pytest.mark.parametrize("function", ["noise", "zeros"])
def test_a_useless_estimator_scores_as_useless(function):
    lines = run(STILL, function, 4)
    assert loss_db(lines) > 10
    for line in lines:
        assert line["verified_by"] == "pilots"
        assert abs(db_per_subcarrier(line["sum_bits_measured"] - line["truth"]["applied"], 48)) < 1


def test_an_estimate_of_nan_fails_its_cycle():
    (line,) = run(STILL, "nan", 1)
    assert line["status"] == "failed"
    assert "mine:nan returned NaN" in line["note"]


@pytest.mark.parametrize(
    ("function", "changes", "message"),
    [
        ("transposed", {}, r"shape \(17, 48\).* must return \(48, 17\)"),
        ("nothing", {}, "returned None"),
        ("raising", {}, "mine:raising raised ZeroDivisionError"),
        ("absent", {}, "has no function absent"),
        ("least_squares", {"loop.sounding": "stepped", "loop.readings": 32}, "loop.readings needs its own fit"),
    ],
)
def test_a_broken_estimator_is_named(function, changes, message):
    with pytest.raises(InputError, match=message):
        run(STILL.changed(SMALL | {"topology": "link"} | changes), function)
