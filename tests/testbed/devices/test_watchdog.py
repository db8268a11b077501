"""A transmitter falls silent however its controller ends, and `mute` silences one that has not."""

import os
import signal
import sys
from contextlib import closing

import psutil
import pytest

from sim.iiod import settings as keys
from testbed.bench.template import write_bench
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.mute import mute_bench
from testbed.devices.radios import connect
from tests.testbed.devices.controllers import transmitting
from tests.testbed.emulated import need_libiio

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX processes")


@pytest.fixture
def lab():
    need_libiio()
    with emulate(bench_to_emulate().changed({"faults.radio_call_ms": 0.0})) as emulation:
        yield emulation


def silent(lab):
    return [server.pluto.silent for server in lab.servers.values()]


@pytest.mark.parametrize("ending", ["forgets to close", *(pytest.param(e, marks=posix) for e in ("group", "forked"))])
def test_every_radio_is_muted_after_its_controller_has_gone(lab, tmp_path, ending):
    with transmitting(lab.bench, tmp_path, *lab.servers, *["fork"] * (ending == "forked")) as controller:
        assert silent(lab) == [False] * 3
        if ending == "group":
            os.killpg(controller.pid, signal.SIGKILL)
        elif ending == "forked":
            controller.kill()
        else:
            controller.stdin.close()
        assert controller.stderr.read().count("which has now been muted") == 3
        assert [radio.tx_gain_db for radio in lab.world.radios.values()] == [-89.75] * 3
        assert ending == "forked" or silent(lab) == [True] * 3  # a forked child keeps the buffers open


@posix
def test_a_late_watchdog_leaves_the_next_runs_radio_alone(lab, tmp_path):
    with transmitting(lab.bench, tmp_path, "source") as controller:
        (watchdog,) = psutil.Process(controller.pid).children()
        watchdog.suspend()
        controller.kill()
        controller.wait()
        with closing(connect.open_radio(lab.bench, "source")) as source:
            source.transmit(source.capture(64)())
            watchdog.resume()
            assert controller.stderr.read() == ""
            assert lab.world.radios["source"].tx_gain_db == -20


def test_closing_a_radio_ends_its_watchdog(lab):
    before = set(psutil.Process().children())
    with closing(connect.open_radio(lab.bench, "source")):
        assert len(set(psutil.Process().children()) - before) == 1
    assert set(psutil.Process().children()) <= before


def test_a_radio_is_not_used_without_a_watchdog(lab, monkeypatch, capfd):
    monkeypatch.setitem(connect._SILENCERS, "ip", ("absent_module",))
    with pytest.raises(OSError, match="its watchdog did not start"):
        connect.open_radio(lab.bench, "source")
    assert "absent_module" in capfd.readouterr().err


def test_a_kind_of_device_with_no_silencer_of_its_own_is_opened_and_closed(lab, monkeypatch):
    monkeypatch.delitem(connect._SILENCERS, "ip")
    assert list(mute_bench(lab.bench).values()) == [None] * 3
    assert silent(lab) == [True] * 3


def test_mute_silences_all_that_it_can_reach_and_tunes_nothing(lab, cli, tmp_path):
    write_bench(lab.bench.changed({"waveform.carrier_hz": 5.5e9}), tmp_path / "bench.toml")
    lab.servers["source"].unplug()
    done = cli("mute", "bench.toml", status=1)
    assert f"the source radio at {lab.servers['source'].uri} is unreachable" in done.stderr
    assert (done.stdout.count("Muted the"), silent(lab)) == (2, [False, True, True])
    assert lab.servers["relay"].pluto.settings.numbers[keys.TX_LO] == 2.45e9


def test_mute_spoils_a_live_run_only_by_force(lab, tmp_path):
    with transmitting(lab.bench, tmp_path, "source") as controller:
        assert "held.py source" in next(iter(mute_bench(lab.bench).values()))
        assert (silent(lab), lab.world.radios["source"].tx_gain_db) == ([False, True, True], -20)
        assert list(mute_bench(lab.bench, force=True).values()) == [None] * 3
        assert (lab.world.radios["source"].tx_gain_db, controller.poll()) == (-89.75, None)


def test_a_simulated_bench_has_nothing_to_mute():
    with pytest.raises(ValueError, match="simulated"):
        mute_bench(bench_to_emulate())
