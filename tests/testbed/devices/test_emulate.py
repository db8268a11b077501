"""The loop through real pyadi-iio, libiio and pyserial, against the emulated bench."""

import json
import signal
import subprocess
import sys
import threading

import pytest

from controller import InputError
from testbed.bench.file import Bench, load_bench
from testbed.bench.template import write_bench
from testbed.devices.emulate import bench_to_emulate, emulate, write_emulated
from testbed.experiments.run import open_loop
from tests.testbed.emulated import emulated, need_libiio


@pytest.fixture
def lab():
    need_libiio()
    with emulate(bench_to_emulate().changed({"loop.groups": 16, "loop.deadline_ms": 60_000})) as emulation:
        yield emulation


def db(line, key):
    return 3.0103 * (line["sum_bits_measured"] - line[key]) / len(line["matching"])


def all_silent(lab):
    return all(server.pluto.silent for server in lab.servers.values())


def while_transmitting(lab, role, action, monkeypatch):
    """Calls `action` once, during a capture that begins while `role` transmits."""
    receive, done = lab.world.receive, threading.Event()

    def watched(*arguments):
        if lab.world.radios[role].tx_gain_db > -89 and not done.is_set():
            done.set()
            action()
        return receive(*arguments)

    monkeypatch.setattr(lab.world, "receive", watched)


@pytest.mark.parametrize(("board", "cycles", "sounding"), [("rislink", 3, "sweep"), ("open-source-ris", 1, "stepped")])
def test_a_run_measures_what_it_predicts(cli, tmp_path, board, cycles, sounding):
    with emulated(tmp_path, "--board", board) as path:
        output = cli("run", path, "--cycles", cycles, "--deadline-ms", 200_000, "--json").stdout
    lines = [json.loads(line) for line in output.splitlines()]
    assert [(line["status"], line["sounding"], line["times"]) for line in lines] == [
        ("ok", sounding, "measured")
    ] * cycles
    for line in lines:
        assert abs(db(line, "sum_bits_predicted")) < 1
        assert db(line, "sum_bits_baseline") > 6


@pytest.mark.parametrize("case", [1, 2])
def test_dcp_pushes_its_own_answers_and_measures_what_it_predicts(lab, case):
    with open_loop(lab.bench.changed({"solver.method": "dcp", "solver.case": case})) as loop:
        lines = [next(loop).line for _ in range(2)]
    for line in lines:
        assert (line["status"], line["method"], line["stand_in"], line["times"]) == ("ok", "dcp", None, "measured")
        assert abs(db(line, "sum_bits_predicted")) < 1
        assert db(line, "sum_bits_baseline") > 3


def test_a_text_board_is_emulated_too():
    need_libiio()
    small = {"surface.rows": 2, "surface.columns": 4, "scene.source_power_w": 1e-5, "scene.relay_power_w": 1e-5}
    with emulate(bench_to_emulate(board="text").changed(small)) as lab, open_loop(lab.bench) as loop:
        assert abs(db(next(loop).line, "sum_bits_predicted")) < 1


def test_a_normal_end_leaves_every_transmitter_silent(lab, cli, tmp_path):
    assert not any(server.pluto.silent for server in lab.servers.values())  # as a Pluto boots
    write_emulated(lab.bench, tmp_path / "bench.toml")
    cli("run", "bench.toml", "--cycles", 1, "--payload")
    assert all_silent(lab)


def test_an_exception_leaves_every_transmitter_silent(lab, monkeypatch):
    def fail(*arguments):
        assert lab.world.radios["source"].tx_gain_db == -20
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError), open_loop(lab.bench) as loop:
        monkeypatch.setattr("testbed.lab.sounders.sweep.SweepEstimator.add", fail)
        next(loop)
    assert all_silent(lab)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("command", "number", "role"),
    [("run", signal.SIGINT, "source"), ("run", signal.SIGTERM, "relay"), ("doctor", signal.SIGTERM, "source")],
)
def test_a_signal_leaves_every_transmitter_silent(lab, tmp_path, monkeypatch, command, number, role):
    write_emulated(lab.bench, tmp_path / "bench.toml")
    arguments = [sys.executable, "-m", "testbed", command, "bench.toml", "--json"]
    with subprocess.Popen(arguments, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline()
        while_transmitting(lab, role, lambda: process.send_signal(number), monkeypatch)
        errors = process.communicate(timeout=200)[1]
    assert (process.returncode, b"Traceback" in errors) == (130, False), errors
    assert all_silent(lab)


@pytest.mark.parametrize(
    ("role", "how"),
    [("source", "transmitting"), ("relay", "transmitting"), ("relay", "reboots"), ("destination", "reboots")],
)
def test_a_radio_that_drops_out_costs_only_the_cycles_that_it_misses(lab, monkeypatch, role, how):
    server = lab.servers[role]
    with open_loop(lab.bench) as loop:
        before = next(loop).line
        if how == "transmitting":
            while_transmitting(lab, role, server.unplug, monkeypatch)
        else:
            server.unplug()
            server.pluto.power_on()
        away = [next(loop).line for _ in range(2)]
        server.plugged = True
        back = [next(loop).line for _ in range(2)]
    assert [line["status"] for line in away] == ["failed"] * 2
    assert all(f"the {role} radio" in line["note"] for line in away)
    for line in back:
        assert line["status"] == "ok", line["note"]
        assert abs(db(line, "sum_bits_predicted")) < 1
        assert db(line | {"before": before["sum_bits_measured"]}, "before") > -1
    assert all_silent(lab)


def test_the_room_is_still_and_the_deadline_long_unless_the_user_says_otherwise(tmp_path):
    assert (bench_to_emulate().scene.coherence_ms, bench_to_emulate().loop.deadline_ms) == (float("inf"), 5000)
    write_bench(Bench().changed({"scene.coherence_ms": 900, "loop.deadline_ms": 70}), tmp_path / "room.toml")
    bench = bench_to_emulate(tmp_path / "room.toml")
    assert (bench.scene.coherence_ms, bench.loop.deadline_ms) == (900, 70)
    assert bench_to_emulate(tmp_path / "room.toml", coherence_ms=5).scene.coherence_ms == 5


def test_it_replaces_its_own_file_and_no_other(lab, tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text('name = "ours"')
    with pytest.raises(InputError, match="exists"):
        write_emulated(lab.bench, path)
    assert load_bench(path).name == "ours"
    write_emulated(lab.bench.changed({"name": "earlier"}), path, force=True)
    write_emulated(lab.bench, path)
    assert (load_bench(path).name, load_bench(path).radios) == ("", lab.bench.radios)
    with pytest.raises(InputError, match="names real devices"):
        bench_to_emulate(path)


@pytest.mark.parametrize(("option", "value"), [("--board", "my:board"), ("--coherence-ms", "0"), ("--out", "no/such")])
def test_bad_options_are_refused(cli, option, value):
    assert "ready" not in cli("emulate", option, value, status=2).stdout
