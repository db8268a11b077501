"""No transmitter stays on while its program is suspended or hangs, and the program then goes on."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from testbed.bench.template import write_bench
from testbed.devices import guard
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.instruments.instrument import InstrumentError
from testbed.devices.radios.connect import open_radio
from testbed.devices.radios.radio import RadioError
from tests.testbed.devices.radios.streaming import until
from tests.testbed.emulated import need_libiio, need_soapy

TONE = np.full(64, 0.25)
SCRIPT = """
import sys, numpy
from testbed import load_bench
from testbed.devices.radios.connect import open_radio

radio = open_radio(load_bench("held.toml"), "source", may_rest=sys.argv[1] != "agent")
sys.modules["testbed.devices.guard"].IDLE_S = 600
if sys.argv[1] == "stream":
    outgoing = radio.start_sending(1024)
    go_on = lambda: outgoing.write(numpy.zeros(1024))
else:
    radio.transmit(numpy.full(64, 0.25))
    go_on = radio.capture(64) if sys.argv[1] == "capture" else list
print("on", flush=True)
sys.stdin.readline()
try:
    go_on()
    print("fine", flush=True)
except OSError as error:
    print(error, flush=True)
sys.stdin.readline()
radio.close()
"""
METER = """
import time
delays_s = []
def power_dbm():
    time.sleep(delays_s.pop() if delays_s else 0)
    return -50.0
"""


@contextmanager
def served(gear="pluto"):
    need_libiio() if gear == "pluto" else need_soapy()
    settings = ["topology=link", "faults.radio_call_ms=0", "waveform.sample_rate_hz=1e6"]
    with emulate(bench_to_emulate(settings=settings), gear=gear) as lab:
        yield lab


def is_on(lab):
    return lab.world.radios["source"].tx_gain_db == -20


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX processes")
@pytest.mark.parametrize(
    ("gear", "use", "stop", "outcome"),
    [
        ("pluto", "capture", "SIGTSTP", "a capture is void, because the program was suspended"),
        ("pluto", "stream", "SIGSTOP", "a stream broke off, because the program was suspended"),
        ("soapy", "agent", "SIGSTOP", "fine"),  # only its own process can reach a radio on USB
    ],
)
def test_a_suspended_program_is_muted_and_learns_of_it(tmp_path, gear, use, stop, outcome):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with served(gear) as lab:
        write_bench(lab.bench, tmp_path / "held.toml")
        command = [sys.executable, "-c", SCRIPT, use]
        with subprocess.Popen(command, cwd=tmp_path, text=True, process_group=0, **pipes) as program:
            try:
                assert program.stdout.readline() == "on\n" and is_on(lab)
                os.killpg(program.pid, getattr(signal, stop))
                until(lambda: not is_on(lab))
                until(lambda: psutil.Process(program.pid).status() == psutil.STATUS_STOPPED)
                os.killpg(program.pid, signal.SIGCONT)
                print(file=program.stdin, flush=True)
                assert outcome in program.stdout.readline()
                until(lambda: is_on(lab) == (use == "agent"))
                assert "its transmitters were muted meanwhile" in program.communicate("\n")[1]
            finally:
                program.kill()


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(guard, "IDLE_S", 0.3)
    monkeypatch.setattr(guard, "BEAT_S", 0.05)


def test_a_transmitter_that_nobody_uses_rests_until_it_is_needed(hasty):
    with served() as lab, closing(open_radio(lab.bench, "source", may_rest=True)) as radio:
        radio.transmit(TONE)
        pending = radio.capture(64)
        until(lambda: not is_on(lab))
        with pytest.raises(RadioError, match="a capture is void"):
            pending()
        assert len(radio.capture(500_000)()) and is_on(lab)
        outgoing = radio.start_sending(1024)
        until(lambda: not is_on(lab))
        outgoing.write(TONE)
        assert is_on(lab)
        radio.mute()
        outgoing.write(TONE)
        assert not is_on(lab)


def test_a_power_function_that_hangs_is_given_up_and_a_slow_one_is_given_its_time(hasty, tmp_path, monkeypatch):
    (tmp_path / "hanging_meter.py").write_text(METER)
    monkeypatch.syspath_prepend(tmp_path)
    with served() as lab:
        meter = {"uri": "python:hanging_meter:power_dbm", "serial": None}
        bench = lab.bench.changed({f"radios.destination.{key}": value for key, value in meter.items()})
        bench = bench.changed({"instrument.kind": "power-meter", "instrument.timeout_ms": 1500})
        with closing(open_radio(bench, "source", True)) as radio, closing(open_radio(bench, "destination")) as reader:
            delays_s = sys.modules["hanging_meter"].delays_s
            radio.transmit(TONE)
            delays_s.append(5)
            with pytest.raises(InstrumentError, match=r"has not returned after 1.5 s.*instrument.timeout_ms"):
                reader.read()
            assert not is_on(lab)
            delays_s += [0.8, 0.8]
            assert reader.read() == pytest.approx(100) and is_on(lab)
            assert not delays_s


def test_the_watchdog_mutes_a_radio_that_was_out_of_reach_when_it_was_closed():
    with served() as lab:
        radio, server = open_radio(lab.bench, "source"), lab.servers["source"]
        radio.transmit(TONE)
        server.unplug()
        with pytest.raises(RadioError, match="may still be transmitting"):
            radio.close()
        time.sleep(0.3)
        assert is_on(lab)
        server.plugged = True
        until(lambda: server.pluto.silent)


def test_a_standstill_in_the_middle_of_a_beat_is_noticed_by_the_next(monkeypatch):
    readings_s = iter([0.0, 0.2])  # when the program starts, and when a beat begins; it is then suspended for 5 s
    monkeypatch.setattr(guard, "time", SimpleNamespace(monotonic=lambda: next(readings_s, 5.2)))
    program = guard._Program()
    program.notice_standstill()
    program.notice_standstill()
    assert program.went_on_s == 5.2
