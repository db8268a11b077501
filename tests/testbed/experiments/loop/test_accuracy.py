"""The whole loop against the true channel. No computing time is charged, so each seed repeats."""

import numpy as np
import pytest

from controller import Channels, solve
from controller.rate import snrs, sum_bits
from testbed import Bench, run_cycles
from testbed.bench.presets import preset
from testbed.devices.rig import open_rig
from testbed.experiments.run import open_loop
from testbed.experiments.scorer import Scorer
from testbed.lab.estimators import estimate_link
from testbed.lab.settings import settings_of, to_waveform
from testbed.studies.loop_losses import bench_at_snr, loss_on_moving_channel
from tests.testbed.experiments.loop.benches import STILL, db, loss_db


def run(bench, cycles=1, seed=0):
    return run_cycles(bench, cycles, seed, charge_host=False)


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize("bits", [1, 2, 3])
def test_on_a_still_channel_the_first_cycle_is_near_perfect(case, bits):
    for seed in range(10):
        (line,) = run(STILL.changed({"solver.case": case, "surface.bits": bits}), seed=seed)
        assert line["status"] == "ok"
        assert loss_db([line]) < 0.5
        assert abs(db(line["sum_bits_measured"] - line["truth"]["applied"])) < 1
        assert abs(db(line["sum_bits_measured"] - line["sum_bits_predicted"])) < 1
        assert db(line["sum_bits_measured"] - line["sum_bits_baseline"]) > 10


@pytest.mark.parametrize(("snr_db", "limit_db"), [(20, 0.3), (5, 1.0)])
def test_even_the_shortest_sweep_meets_its_limits(snr_db, limit_db, monkeypatch):
    monkeypatch.setattr("testbed.lab.planning.planner.TIE_DB", np.inf)  # every length ties, so the quickest wins
    steady = {"loop.groups": 64, "faults.radio_stall_share": 0}  # a retake would hide the sweep's length
    lines = [
        run(bench_at_snr(snr_db, seed).changed(steady | {"loop.tracking": False}), seed=seed)[0] for seed in range(20)
    ]
    assert max(line["cycle_s"] for line in lines) < 1.3 * run(STILL.changed(steady))[0]["cycle_s"]
    assert loss_db(lines) < limit_db


@pytest.mark.parametrize(("case", "bits"), [(1, 1), (2, 2)])
def test_one_capture_per_pattern_is_near_perfect_too(case, bits):
    (line,) = run(STILL.changed({"solver.case": case, "surface.bits": bits, "loop.sounding": "stepped"}))
    assert (line["sounding"], line["groups"], line["status"]) == ("stepped", 64, "late")
    assert loss_db([line]) < 0.5


def test_least_squares_over_separate_captures_fails_as_it_would_in_a_lab():
    bench = STILL.changed({"loop.sounding": "stepped", "surface.rows": 4})
    with open_loop(bench, charge_host=False) as loop:
        cycle = next(loop)
    with open_rig(bench) as rig:
        truth, table = Scorer(rig.world, settings_of(bench, rig.surface)).true_links(0), rig.surface.table
    hops = [[capture for capture in cycle.captures if capture.link == link] for link in bench.links]
    links = np.array([estimate_link(hop, to_waveform(bench.waveform), table, "least-squares").links for hop in hops])
    answer = solve(Channels.from_links(links), bits=2)
    assert db(cycle.line["truth"]["applied"] - sum_bits(snrs(truth, answer.reflection, 1), answer.matching)) > 6


def test_the_open_source_ris_in_64_groups():
    (line,) = run(preset("open-source-ris"))
    assert (line["status"], line["groups"], len(line["states"][0])) == ("ok", 64, 256)
    assert loss_db([line], "perfect_csi_grouped") < 0.5


def test_a_text_board_with_odd_wiring():
    changes = {"surface.board": "text", "surface.rows": 3, "surface.columns": 4, "surface.wiring": "serpentine"}
    assert loss_db(run(STILL.changed(changes))) < 0.5


@pytest.mark.parametrize(("coherence_ms", "limit_db"), [(500, 1), (100, 3)])
def test_a_moving_channel_is_followed_and_its_coherence_time_measured(coherence_ms, limit_db):
    lines = run(Bench().changed({"scene.coherence_ms": coherence_ms}), 25)
    assert {line["status"] for line in lines} == {"ok"}
    assert loss_db(lines) < limit_db
    assert lines[-1]["coherence_s"] == pytest.approx(coherence_ms / 1e3, rel=0.3)


def test_the_greedy_search_works_on_a_still_channel():
    assert loss_on_moving_channel("greedy search", np.inf, 0) < 1.5


def test_the_baseline_is_what_random_patterns_measure():
    lines = run(STILL.changed({"solver.method": "random"}), 40)
    assert abs(db([line["sum_bits_measured"] - line["sum_bits_baseline"] for line in lines])) < 1.2


def test_a_seed_repeats_and_a_recorded_input_gives_the_same_answer():
    with open_loop(Bench(), 3, cycles=3, charge_host=False) as loop:
        cycles = list(loop)
    assert [cycle.line for cycle in cycles] == run(Bench(), 3, seed=3) != run(Bench(), 3, seed=4)
    given = cycles[-1].solver_input
    again = solve(Channels.from_links(given.links), bits=2, start=given.start, seed=given.seed)
    assert again.states.tolist() == cycles[-1].line["states"]
