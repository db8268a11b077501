"""The loop when a device, the signal or the solver lets it down."""

import gc
import json
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from controller import InputError
from controller.optimise import optimise
from sim.frontend import MUTED_DB
from testbed import run_cycles
from testbed.bench.presets import preset
from testbed.devices.radios.radio import RadioError
from testbed.experiments import run as experiment
from testbed.lab import opening
from tests.testbed.experiments.loop.benches import STILL, db, loss_db


@pytest.fixture
def started(monkeypatch):
    """Opens the loop, and hands over its rig too. Verified by pilots, each cycle comes out before the next begins."""
    rigs, open_rig = [], opening.open_rig

    @contextmanager
    def spy(*arguments):
        with open_rig(*arguments) as rig:
            rigs.append(rig)
            yield rig

    @contextmanager
    def start(bench=STILL, verify="pilots"):
        with experiment.open_loop(bench.changed({"loop.verify": verify}), charge_host=False) as loop:
            yield (cycle.line for cycle in loop), rigs[-1]

    monkeypatch.setattr(opening, "open_rig", spy)
    return start


def silent(rig):
    return all(radio.tx_gain_db == MUTED_DB for radio in rig.world.radios.values())


def fail(error):
    def call(*arguments, **options):
        raise error

    return call


def test_a_radio_that_drops_out_costs_only_those_cycles(started, monkeypatch):
    with started() as (lines, rig):
        before = next(lines)
        with monkeypatch.context() as patch:
            patch.setattr(rig.devices.radios["relay"], "transmit", fail(RadioError("relay is away")))
            away = next(lines)
        assert silent(rig)
        after = next(lines)
    assert [line["status"] for line in (before, away, after)] == ["ok", "failed", "ok"]
    assert (away["note"], away["states"], away["truth"]) == ("relay is away", None, None)
    assert loss_db([after]) < 0.5


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_any_exception_leaves_the_transmitters_muted(started, monkeypatch, error):
    with pytest.raises(error), started() as (lines, rig):
        monkeypatch.setattr("testbed.experiments.loop.solving.optimise", fail(error))
        next(lines)
    assert silent(rig)


def test_a_sweep_that_is_not_found_is_never_used(started, monkeypatch):
    with started() as (lines, rig):
        good = next(lines)
        monkeypatch.setattr(rig.devices.board, "play", lambda sweep, dwell_s: None)
        held = next(lines)
    assert (held["status"], held["states"], held["sum_bits_predicted"]) == ("held", good["states"], None)
    assert "not found" in held["note"]
    assert held["truth"]["applied"] == pytest.approx(good["truth"]["applied"])


def test_a_pattern_that_measures_clearly_worse_is_taken_back(started, monkeypatch):
    def mistaken(*given, **arguments):
        return replace(optimise(*given, **arguments), states=np.zeros((2, 64), int))

    with started() as (lines, _):
        good = next(lines)
        monkeypatch.setattr("testbed.experiments.loop.solving.optimise", mistaken)
        held = next(lines)
    assert (held["status"], held["states"], held["matching"]) == ("held", good["states"], good["matching"])
    assert held["truth"]["applied"] == pytest.approx(good["truth"]["applied"])


def test_a_clipped_sweep_is_rejected_and_the_gain_comes_down(started):
    with started() as (lines, rig):
        next(lines)
        rig.devices.radios["source"]._tx_gain_db = 10.0
        later = list(islice(lines, 6))
    assert later[0]["status"] == "held"
    assert "clipped" in later[0]["note"]
    assert (later[-1]["status"], later[-1]["note"]) == ("ok", "")


def test_a_fixed_gain_that_clips_is_named():
    (line,) = run_cycles(STILL.changed({"radios.relay.rx_gain_db": 71, "scene.noise_dbm": -140}), 1)
    assert line["status"] == "failed"
    assert "lower rx_gain_db" in line["note"]


def test_a_late_cycle_is_counted_as_late():
    (line,) = run_cycles(STILL.changed({"loop.deadline_ms": 5}), 1, charge_host=False)
    assert (line["status"], line["late"]) == ("late", True)
    assert line["cycle_s"] == pytest.approx(sum(line["stage_s"][s] for s in ("sound", "estimate", "solve", "push")))


OWN = """
import os, time
import numpy as np
calls = 0
def answer(channels, case):
    return np.ones((2, channels.elements))
def hang(channels, case):
    global calls
    calls += 1
    time.sleep(600 * (calls > 1))
    return answer(channels, case)
def crash(channels, case):
    global calls
    calls += 1
    return answer(channels, case) if calls == 1 else os._exit(1)
def dead(channels, case):
    os._exit(1)
"""


@pytest.mark.parametrize(
    ("name", "deadline_ms", "stand_in"), [("answer", 60_000, None), ("hang", 300, "fast"), ("crash", 300, "fast")]
)
def test_fast_stands_in_for_a_solver_that_gives_no_answer(tmp_path, monkeypatch, name, deadline_ms, stand_in):
    (tmp_path / "own_loop_solver.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    bench = STILL.changed({"solver.method": f"own_loop_solver:{name}", "loop.deadline_ms": deadline_ms})
    lines = run_cycles(bench, 1 if name == "crash" else 2)
    assert {line["stand_in"] for line in lines} == {stand_in}
    assert (db(lines[0]["sum_bits_measured"] - lines[0]["sum_bits_baseline"]) > 12) == bool(stand_in)


def test_nothing_is_kept_from_cycle_to_cycle(started, monkeypatch):
    monkeypatch.setattr("sim.timeline.KEPT", 16)
    monkeypatch.setattr("testbed.lab.acquire.receiver.REMEMBERED_MARKS", 16)

    def blocks_after(cycles):
        assert sum(line["status"] == "ok" for line in islice(lines, cycles)) > 0.9 * cycles
        gc.collect()
        return sys.getallocatedblocks()

    with started(preset("small"), "auto") as (lines, _):
        settled = blocks_after(60)
        assert blocks_after(300) - settled < 300


def test_a_solver_that_cannot_give_one_answer_is_an_error(tmp_path, monkeypatch):
    (tmp_path / "own_loop_solver.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="ended with status 1 before its first answer"):
        run_cycles(STILL.changed({"solver.method": "own_loop_solver:dead"}), 1)


UNGUARDED = """
import json, sys
import numpy as np
from testbed import Bench, run_cycles
def useless(channels, case):
    return np.ones((2, channels.elements))
print(json.dumps(run_cycles(Bench().changed({"solver.method": sys.argv[1], "loop.deadline_ms": 60_000}), 2)))
"""


@pytest.mark.parametrize("method", ["__main__:useless", "script:useless", "own_loop_solver:answer"])
def test_a_useless_solver_in_an_unguarded_script_scores_as_useless(tmp_path, method):
    (tmp_path / "own_loop_solver.py").write_text(OWN)
    (tmp_path / "script.py").write_text(UNGUARDED)
    lines = json.loads(subprocess.check_output([sys.executable, tmp_path / "script.py", method]))
    assert [line["stand_in"] for line in lines] == [None, None]
    assert {state for line in lines for slot in line["states"] for state in slot} == {0}
    assert loss_db(lines) > 6
