"""`loop.readings` and measured groups, through the real drivers."""

import json

import numpy as np
import pytest

from controller import InputError, solve
from sim.panel import Panel
from testbed import Bench, open_lab, run_cycles
from testbed.bench.presets import preset
from testbed.experiments.replay import Variant, replay
from testbed.experiments.run import open_loop
from testbed.records import RunWriter, open_record
from testbed.studies.readings_losses import loss_after_readings
from tests.testbed.experiments.loop.benches import db, loss_db
from tests.testbed.opened import opened

ROOM = {"scene.preset": "room", "scene.coherence_ms": np.inf, "surface.bits": 1}
FEW = {"loop.sounding": "stepped", "loop.readings": 64, "loop.deadline_ms": 9000}
LINK = {"topology": "link"}
WIDE = {"surface.rows": 16, "surface.columns": 16}


def run(changes, cycles=1, bench=None):
    return run_cycles((bench or Bench()).changed(changes), cycles, charge_host=False)


def test_a_stock_board_is_near_perfect_within_240_patterns_in_all(monkeypatch):
    shown, latch = [], Panel.latch
    monkeypatch.setattr(Panel, "latch", lambda *given: shown.append(latch(*given)))
    with open_loop(preset("stock-board"), 1, cycles=1, charge_host=False) as loop:
        before = len(shown)
        (line,) = (cycle.line for cycle in loop)
    assert len(shown) - before == 200
    assert len(shown) <= 240
    assert loss_db([line]) < 0.7
    assert [line[key] for key in ("sounding", "readings", "earlier_readings", "grouping")] == [
        "sequential",
        199,
        0,
        None,
    ]


def test_the_figures_searches_rank_as_published():
    methods = "sequential fit", "greedy", "conditional sample mean"
    fit, *others = (loss_after_readings(f"room/{method}", 100, 0) for method in methods)
    assert fit < 0.7
    assert all(3 < loss < 9 for loss in others)


@pytest.mark.parametrize(
    "changes",
    [
        {"solver.case": 2, "scene.antenna": "dipole"},
        LINK | {"surface.bits": 3, "solver.bits": 2, "surface.dead": [[1, 1], [4, 5]]},
        LINK | {"faults.burst_duty": 0.3, "faults.burst_db": 25},
    ],
    ids=["relay that overhears", "fewer bits, some dead", "bursts"],
)
def test_the_second_cycle_goes_on_from_the_first(changes):
    first, second = run(ROOM | FEW | changes, 2)
    assert first["earlier_readings"] == 0 < second["earlier_readings"]
    assert loss_db([second]) < 0.5
    assert abs(db(second["sum_bits_predicted"] - second["sum_bits_measured"])) < 0.5


@pytest.mark.parametrize("name", ["analyser", "power-meter"])
def test_an_instrument_serves(name):
    (line,) = run(ROOM | FEW, bench=preset(name))
    assert line["sounding"] == "sequential"
    assert loss_db([line]) < 0.7


def test_a_script_gets_channels_that_predict_their_own_best_pattern():
    with open_lab(Bench().changed(ROOM | FEW | LINK), charge_host=False) as lab:
        solution = solve(lab.sound(), state_table=lab.state_table)
        lab.apply(solution)
        assert abs(db(lab.measure().sum_bits - solution.sum_bits)) < 0.5


def test_a_loose_cable_and_a_timer_are_both_owned_up_to():
    (line,) = run(ROOM | FEW | LINK | {"faults.surface_connected": False})
    assert (line["status"], line["note"]) == ("failed", "the link: the patterns do not change the signal")
    messages = []
    with open_loop(Bench().changed({"loop.readings": 64}), cycles=1, notify=messages.append) as loop:
        assert [(cycle.sounding, cycle.readings) for cycle in loop] == [("sweep", None)]
    assert any("loop.readings is not used" in message for message in messages)


def test_progress_stays_out_of_the_json(cli):
    settings = ("topology=link", "loop.sounding=stepped", "loop.readings=24", "scene.coherence_ms=inf")
    result = cli("run", "--cycles", 1, "--json", "--repeatable", *(part for one in settings for part in ("--set", one)))
    assert json.loads(result.stdout)["readings"] == 23
    assert "Sounding the link: 23 of 23 readings" in result.stderr


def test_a_record_holds_the_groups_and_replays_from_its_samples(tmp_path):
    bench = Bench().changed(ROOM | FEW | LINK | {"loop.groups": 16})
    with (
        RunWriter(tmp_path / "run", bench, 0, iq=True) as writer,
        open_loop(bench, cycles=2, charge_host=False) as loop,
    ):
        cycles = [cycle for cycle in loop if not writer.write(cycle)]
    assert [(cycle.groups, cycle.grouping) for cycle in cycles] == [(16, "measured")] * 2
    record = open_record(tmp_path / "run")
    np.testing.assert_array_equal(record.estimates().of_cycle(1).groups, cycles[1].solver_input.groups)
    assert [row["same_answer"] for row in replay(record, [Variant()])] == [True, True]
    assert [abs(row["difference_db"]) < 0.5 for row in replay(record, [Variant(estimator="auto")])] == [True, True]
    with pytest.raises(InputError, match="use --estimator auto"):
        list(replay(record, [Variant(estimator="magnitudes")]))


@pytest.mark.parametrize("bench", [preset("open-source-ris"), Bench()], ids=["stepped", "timed"])
def test_64_groups_cost_the_relay_under_3_db(bench):
    (line,) = run(ROOM | WIDE | {"loop.groups": 64}, bench=bench)
    assert (line["groups"], line["grouping"]) == (64, "measured")
    assert loss_db([line]) < 3


def test_groups_are_shaped_again_after_the_room_has_changed():
    """The room fades completely between the two visits, and hardly at all during either."""
    bench = Bench().changed(LINK | {"scene.coherence_ms": 1e5, "scene.rician_k": 0, "loop.groups": 8})

    def visit():
        plans = [parts.sounder.sound().plan for _ in range(5)]
        return [plan.groups.tolist() for plan in plans]

    with opened(bench) as (_, parts, _):
        first = visit()
        parts.clock.sleep(1000)
        second = visit()
    assert first == [second[0]] * 5
    assert second[-2] == second[-1] != second[0]
