"""The loop's period, the loss over time, and verification by the next sounding."""

from contextlib import closing
from functools import cache
from itertools import islice, pairwise

import numpy as np
import pytest

from controller.rate import snrs, sum_bits
from firmware_iface.rislink import RislinkBoard
from sim.frontend import MUTED_DB
from sim.radio import SimRadio
from testbed import Bench, run_cycles
from testbed.devices.radios.radio import RadioError
from testbed.devices.rig import open_rig
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import stages_of
from testbed.experiments.run import open_loop
from testbed.experiments.scorer import Scorer
from testbed.lab.opening import open_parts
from testbed.lab.settings import settings_of
from tests.testbed.experiments.loop.benches import STILL, db

HOME_MADE = {"faults.true_states": [[-0.5, 0], [-2, 215], [-5, 60], [-3, 150]]}


@cache
def moving(coherence_ms, tracking=True):
    bench = Bench().changed({"scene.coherence_ms": coherence_ms, "loop.tracking": tracking})
    return run_cycles(bench, 30, charge_host=False)


def from_push(patch, number, name, replacement):
    """Replaces something once the board has had so many more pushes. Returns the growing list of them."""
    pushes, load = [], RislinkBoard.load

    def counted(board, patterns):
        load(board, patterns)
        pushes.append(patterns)
        if len(pushes) == number:
            patch.setattr(name, replacement)

    patch.setattr(RislinkBoard, "load", counted)
    return pushes


def mean_loss_db(lines):
    losses = [line["truth"]["perfect_csi_mean"] - line["truth"]["applied_mean"] for line in lines]
    return db(np.average(losses, weights=[line["period_s"] for line in lines]))


@pytest.mark.parametrize(("coherence_ms", "limit_db"), [(100, 0.5), (50, 2.5)])
def test_the_loss_over_time_is_small(coherence_ms, limit_db):
    lines = moving(coherence_ms)
    assert mean_loss_db(lines[1:]) < limit_db
    assert np.median([line["period_s"] for line in lines[1:]]) < 0.022  # of modelled device time alone


def test_prediction_halves_the_loss_over_time():
    assert mean_loss_db(moving(100)[6:]) < mean_loss_db(moving(100, tracking=False)[6:]) / 2


def test_the_time_average_is_that_of_the_previous_answer(monkeypatch):
    """Against a plain mean of many instants."""
    spans, mean = [], Scorer.mean
    monkeypatch.setattr(Scorer, "mean", lambda self, *given: spans.append(given[:2]) or mean(self, *given))
    bench = Bench().changed({"scene.coherence_ms": 60})
    first, *_, before, line = run_cycles(bench, 5, charge_host=False)
    assert first["truth"]["applied_mean"] is first["period_s"] is None
    pushes_s = [one["time_s"] + one["cycle_s"] for one in (before, line)]
    assert line["period_s"] == pytest.approx(np.diff(pushes_s)[0]) == np.diff(spans[-1])[0]
    with open_rig(bench, charge_host=False) as rig:
        scorer, reflections = Scorer(rig.world, settings_of(bench, rig.surface)), rig.world.panel.reflect
        instants = scorer.true_links(np.linspace(*spans[-1], 81)[1::2])
        shown, matching = reflections(np.array(before["states"])), np.array(before["matching"])
    plain = np.mean([sum_bits(snrs(links, shown, 1), matching) for links in instants])
    assert abs(db(line["truth"]["applied_mean"] - plain)) < 0.02


def test_the_next_sounding_verifies_only_between_pilots_and_reads_as_they_do():
    lines = run_cycles(STILL.changed({"solver.case": 2}), 8, charge_host=False)
    assert [line["cycle"] for line in lines] == list(range(8))
    assert [line["verified_by"] for line in lines] == ["pilots"] + ["sounding"] * 6 + ["pilots"]
    assert max(abs(db(line["sum_bits_measured"] - line["truth"]["applied"])) for line in lines) < 0.4
    always = run_cycles(STILL.changed({"loop.verify": "pilots"}), 5, charge_host=False)
    assert {line["verified_by"] for line in always} == {"pilots"}


def test_a_surface_unlike_its_table_is_named_and_always_measured_by_pilots():
    notices = []
    with open_loop(Bench().changed(HOME_MADE), cycles=8, charge_host=False, notify=notices.append) as loop:
        cycles = list(loop)
    assert {cycle.verified_by for cycle in cycles} == {"pilots"}
    assert {cycle.shortfall for cycle in cycles[1:]} == {"surface"}
    assert sum("calibrate" in notice for notice in notices) == 1
    assert "calibrate" in cycles[-1].note


def test_motion_is_not_blamed_on_the_surface():
    assert {line["shortfall"] for line in moving(100)} == {None}
    lines = run_cycles(Bench().changed({"scene.coherence_ms": 25, "loop.groups": 64}), 10, charge_host=False)
    assert {line["shortfall"] for line in lines} == {None, "motion"}


def test_a_period_spaces_the_soundings_and_leaves_the_pattern_showing():
    lines = run_cycles(STILL.changed({"loop.period_ms": 200, "faults.radio_stall_share": 0}), 6, charge_host=False)[2:]
    assert [b["time_s"] - a["time_s"] for a, b in pairwise(lines)] == pytest.approx([0.2] * 3, abs=0.002)
    assert {line["verified_by"] for line in lines} == {"pilots"}
    assert 0.8 < lines[-1]["pushed_share"] < 1 - lines[-1]["cycle_s"] / 0.2
    assert 0.1 < lines[-1]["pattern_age_s"] < 0.1 + lines[-1]["cycle_s"]


def test_an_answer_whose_verification_is_lost_is_not_called_ok(monkeypatch):
    def away(*arguments):
        raise RadioError("away")

    with open_loop(STILL, charge_host=False) as loop:
        assert next(loop).verified_by == "pilots"
        with monkeypatch.context() as patch:
            from_push(patch, 3, "sim.radio.SimRadio.capture", away)
            cycles = list(islice(loop, 4))
        back = next(loop)
    assert [(cycle.number, cycle.status, cycle.note) for cycle in cycles] == [
        (1, "ok", ""),
        (2, "ok", ""),
        (3, "failed", "not verified: away"),
        (4, "failed", "away"),
    ]
    assert (back.status, back.verified_by, back.period_s) == ("ok", "pilots", None)


@pytest.mark.parametrize("while_delivering", [False, True])
def test_every_cycle_that_was_pushed_gets_its_line_after_ctrl_c(monkeypatch, while_delivering):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    def deliver(cycle):
        cycles.append(cycle)
        if while_delivering and cycle.number == 2:
            interrupt()

    cycles = []
    with open_loop(STILL, charge_host=False) as loop, pytest.raises(KeyboardInterrupt):
        pushes = from_push(monkeypatch, 12, "sim.radio.SimRadio.capture", interrupt)
        loop.feed(deliver)
    assert [cycle.number for cycle in cycles] == list(range(len(pushes)))
    assert cycles[-1].causes == (() if while_delivering else ("not-verified",))


def test_pilots_verify_the_waiting_answer_when_the_next_sounding_is_rejected(monkeypatch):
    with open_loop(STILL, charge_host=False) as loop:
        from_push(monkeypatch, 3, "firmware_iface.rislink.RislinkBoard.play", lambda *arguments: None)
        *first, waited, held = islice(loop, 4)
    assert [cycle.verified_by for cycle in first] == ["pilots", "sounding"]
    assert [(cycle.status, cycle.verified_by) for cycle in (waited, held)] == [("ok", "pilots"), ("held", "pilots")]
    assert np.array_equal(waited.states, held.states)
    assert abs(db(waited.sum_bits_measured - waited.truth.applied)) < 0.4


@pytest.mark.parametrize("case", [1, 2])
def test_a_stalled_capture_that_hears_the_next_sender_is_not_taken_for_its_own_link(case):
    bench = STILL.changed({"faults.radio_stall_share": 0.1, "solver.case": case, "loop.tracking": False})
    lines = run_cycles(bench.changed({"loop.groups": 64}), 40, charge_host=False)
    assert max(db(line["truth"]["perfect_csi"] - line["truth"]["applied"]) for line in lines) < 0.5


def test_a_large_surface_follows_a_moving_channel():
    large = {"surface.rows": 16, "surface.columns": 16, "surface.bits": 1, "scene.coherence_ms": 100}
    assert mean_loss_db(run_cycles(Bench().changed(large), 24, charge_host=False)[1:]) < 3.5


def test_a_transfer_that_fails_while_the_next_slot_is_on_the_air_mutes_every_radio(monkeypatch):
    capture, gains_db = SimRadio.capture, []

    def failing(radio, count):
        def finish():
            gains_db.append(senders_db())
            raise RadioError("cable pulled")

        return finish if radio._role == "destination" else capture(radio, count)

    with open_parts(STILL, 0, False) as (parts, rig), closing(Solver(parts.settings, 0, False)) as solver:

        def senders_db():
            return [rig.world.radios[role].tx_gain_db for role in ("source", "relay")]

        cycles = Loop(stages_of(parts), solver).cycles()
        monkeypatch.setattr(SimRadio, "capture", failing)
        assert next(cycles).note == "cable pulled"
        assert gains_db == [[STILL.radios.source.tx_gain_db, MUTED_DB]]
        assert senders_db() == [MUTED_DB, MUTED_DB]
