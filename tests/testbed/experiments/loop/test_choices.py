"""The solver's keys reach the loop, and what is measured is valued by them."""

import numpy as np
import pytest

from testbed import run_cycles
from tests.testbed.experiments.loop.benches import STILL, db

SMALL = STILL.changed({"surface.rows": 4, "surface.columns": 4, "scene.noise_dbm": -127})
OWN = """
import time
import numpy as np
def backwards(snr):
    return np.arange(snr.shape[1])[::-1]
calls = []
def slow(direct, cascaded):
    calls.append(0)
    time.sleep(600 * (len(calls) > 1))
    return np.ones(cascaded.shape[2])
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "own_choices.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)


def hops(line):
    """The SNRs of each pair's two subcarriers, under the line's powers."""
    relay, forward = 10 ** (np.array([line["snr_db"]["relay"], line["snr_db"]["forward"]]) / 10) * (line["power"] or 1)
    return relay, forward[line["matching"]]


@pytest.mark.parametrize("power", ["equal", "optimal"])
def test_an_amplifying_relay_is_valued_as_one(power):
    (line,) = run_cycles(SMALL.changed({"solver.relay": "amplify", "solver.power": power}), 1, charge_host=False)
    a, b = hops(line)
    assert line["sum_bits_measured"] == pytest.approx(np.log2(1 + a * b / (a + b + 1)).sum(), abs=0.05)
    assert abs(db(line["sum_bits_measured"] - line["truth"]["applied"])) < 0.4
    assert db(line["truth"]["perfect_csi"] - line["truth"]["applied"]) < 0.5
    assert (line["power"] is None) == (power == "equal")


@pytest.mark.parametrize(("rule", "step"), [("none", 1), ("own_choices:backwards", -1)])
def test_the_matching_follows_its_rule(own, rule, step):
    (line,) = run_cycles(SMALL.changed({"solver.matching": rule}), 1, charge_host=False)
    assert line["matching"] == list(range(48))[::step]
    assert line["sum_bits_measured"] == pytest.approx(np.log2(1 + np.minimum(*hops(line))).sum(), abs=0.05)


def test_a_stand_in_seeks_the_benchs_objective_and_says_so(own):
    changes = {"topology": "broadcast", "receivers": ["a"], "solver.objective": "null"}
    changes["solver.method"] = "own_choices:slow"
    (line,) = run_cycles(SMALL.changed(changes | {"loop.deadline_ms": 300}), 1)
    assert (line["stand_in"], line["causes"]) == ("fast", ["stand-in"])
    assert line["truth"]["applied"] > line["value_baseline"] + 6


def test_a_survey_counts_against_its_cycles_deadline():
    stepped = {"topology": "link", "loop.sounding": "stepped", "loop.groups": 4, "loop.deadline_ms": 150}
    first, second = run_cycles(SMALL.changed(stepped), 2, charge_host=False)
    assert (first["status"], first["causes"], second["status"]) == ("late", ["surveyed"], "ok")
    assert first["time_s"] + first["cycle_s"] > second["time_s"] - 0.05
