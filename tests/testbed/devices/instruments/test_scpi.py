"""The SCPI drivers through the real PyVISA, against virtual instruments on loopback."""

import json
import subprocess
import sys
from contextlib import closing, contextmanager, nullcontext

import numpy as np
import pytest

from controller import InputError
from sim.scpi.network_analyser import MODELS
from testbed.bench.file import Bench
from testbed.bench.template import write_bench
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.instruments.dialects import dialect_of
from testbed.devices.instruments.instrument import InstrumentError
from testbed.devices.instruments.port import check_uri
from testbed.devices.instruments.scpi import open_scpi
from testbed.devices.mute import mute_bench
from testbed.devices.radios.radio import WrongRadio
from testbed.devices.rig import open_rig
from testbed.experiments.run import run_cycles
from tests.testbed.emulated import emulated
from tests.testbed.truth import loss_db, true_links

pytest.importorskip("pyvisa_py")
SMALL = ("surface.rows=4", "surface.columns=4", "instrument.if_bandwidth_hz=1e5", "instrument.power_dbm=10")


def served(*settings):
    return emulate(bench_to_emulate(settings=settings, gear="analyser"))


@contextmanager
def driver(emulation, role="destination", **changes):
    """With no lock or watchdog, and with the dialect left to *IDN?."""
    bench = emulation.bench.changed({"instrument.dialect": "auto", **changes})
    with closing(open_scpi(getattr(bench.radios, role), bench.waveform, role, bench.instrument)) as device:
        yield device


def show(emulation, rng):
    """Latches a random pattern, and returns the true (N,) response under it."""
    states = rng.integers(2, size=(1, len(emulation.world.panel.stuck)))
    emulation.world.latch(states)
    return true_links(emulation)[0] @ np.append(emulation.world.panel.reflect(states)[0], 1)


@pytest.mark.parametrize("dialect", MODELS)
def test_each_trace_is_the_true_response_under_the_last_pattern(dialect):
    """The analyser starts on S11, free-running and averaging. The radios' filters are in the truth: 0.15 dB."""
    rng = np.random.default_rng(0)
    with served(f"instrument.dialect={dialect}", "instrument.power_dbm=10") as bench, driver(bench) as analyser:
        virtual = bench.servers["destination"].instrument
        assert virtual.silent
        analyser.set_output(True)
        true, read = np.moveaxis([(show(bench, rng), analyser.read()) for _ in range(4)], 1, 0)
        cable = np.vdot(true, read) / np.vdot(true, true)
        assert abs(cable) == pytest.approx(1, abs=0.03)
        assert np.linalg.norm(read - cable * true) < 0.1 * np.linalg.norm(true)
    assert virtual.silent
    assert not virtual.errors


@pytest.mark.parametrize("dialect", ["keysight", "rohde-schwarz"])
@pytest.mark.parametrize("kind", ["spectrum-analyser", "power-meter"])
def test_each_power_is_the_true_one_at_the_carrier(kind, dialect):
    rng = np.random.default_rng(0)
    with (
        served(
            f"instrument.kind={kind}", f"instrument.dialect={dialect}", "scene.taps=1", "instrument.power_dbm=25"
        ) as bench,
        driver(bench, "source") as generator,
        driver(bench) as reader,
    ):
        generator.set_output(True)
        for _ in range(4):
            assert abs(show(bench, rng)).mean() == pytest.approx(reader.read()[0], rel=0.05)
    assert bench.servers["source"].instrument.silent


@pytest.mark.parametrize("dialect", ["keysight", "rohde-schwarz"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("timeout", r"timed out: no answer to `.*\*OPC\?`.*instrument.timeout_ms"),
        ("short-block", "a short binary block, which broke off before its 848 bytes"),
        ("error", "reports the error -300,.*overload"),
    ],
)
def test_a_fault_is_named_and_the_next_reading_is_good(fault, message, dialect):
    with served(f"instrument.dialect={dialect}") as bench, driver(bench) as analyser:
        virtual = bench.servers["destination"].instrument
        analyser.set_output(True)
        virtual.fault, analyser._session._timeout_s = fault, 0.5
        with pytest.raises(InstrumentError, match=f"the network analyser at visa:TCPIP::127.0.0.1.*{message}"):
            analyser.read()
        virtual.fault, analyser._session._timeout_s = None, 5
        true = show(bench, np.random.default_rng(0))
        assert np.abs(analyser.read()).mean() == pytest.approx(np.abs(true).mean(), rel=0.1)
    assert virtual.silent


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        (
            {"instrument.dialect": "rohde-schwarz"},
            InstrumentError,
            "-113.*after `SENS1:SWE:COUN 1`.*instrument.dialect",
        ),
        ({"instrument.power_dbm": 30}, InstrumentError, "-222.*SOUR1:POW 30"),
        ({"waveform.carrier_hz": 70e9}, InputError, r"carrier_hz = 7e\+10, and chose 6.7e\+10"),
        ({"radios.destination.serial": "MY1"}, WrongRadio, "not MY1"),
        ({"instrument.commands.extra": ["SENS1:SWE:POIN 11"]}, InstrumentError, "short binary block, 176 bytes of 848"),
        ({"instrument.commands.extra": ["FORM:BORD NORM"]}, InstrumentError, "which is no reading"),
        ({"instrument.commands.read": "TRAC?", "instrument.timeout_ms": 500}, InstrumentError, "timed out.*-113"),
    ],
)
def test_a_wrong_setting_is_named_and_leaves_the_output_off(changes, kind, message):
    with served() as bench:
        virtual = bench.servers["destination"].instrument
        with pytest.raises(kind, match=message), driver(bench, **changes) as analyser:
            analyser.set_output(True)
            analyser.read()
        assert virtual.silent is (kind is not WrongRadio)  # somebody else's instrument is left alone


def test_commands_can_be_overridden_and_a_trace_may_be_text():
    overrides = {"extra": ["FORM ASC,0", "SENSe1:BWIDth {if_bandwidth_hz}0"], "sweep": "INITiate1:IMMediate"}
    with served() as bench, driver(bench, **{"instrument.commands": overrides}) as analyser:
        analyser.set_output(True)
        true = show(bench, np.random.default_rng(0))
        assert np.abs(analyser.read()).mean() == pytest.approx(np.abs(true).mean(), rel=0.2)
        assert bench.servers["destination"].instrument.values["BWID"] == 1e5


def test_ctrl_c_during_a_sweep_leaves_the_output_off(monkeypatch):
    with served() as bench:
        with pytest.raises(KeyboardInterrupt), driver(bench) as analyser:
            analyser.set_output(True)
            monkeypatch.setattr(
                analyser._session._port, "read_line", lambda _: (_ for _ in ()).throw(KeyboardInterrupt)
            )
            analyser.read()
        assert bench.servers["destination"].instrument.silent


def test_an_instrument_that_is_not_there_is_named():
    with served() as bench:
        pass
    with pytest.raises(InstrumentError, match=r"is unreachable \(Connection refused\)"), driver(bench):
        pass


def test_the_watchdog_and_mute_turn_the_output_off(tmp_path):
    script = (
        "import sys, testbed\nwith testbed.open_lab(testbed.load_bench('b.toml')) as lab, lab._acquirer.sending(0):\n"
    )
    script += "    testbed.devices.guard.IDLE_S = 600; print('on', flush=True); sys.stdin.read()"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with served(*SMALL) as bench:
        virtual = bench.servers["destination"].instrument
        write_bench(bench.bench, tmp_path / "b.toml")
        with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, text=True, **pipes) as controller:
            assert controller.stdout.readline() == "on\n"
            assert "in use by process" in "".join(mute_bench(bench.bench).values())
            assert not virtual.silent
            controller.kill()
            assert "which has now been muted" in controller.stderr.read()
        assert virtual.silent
        virtual.answer("OUTP ON;:FREQ:STAR 1GHz")
        assert not any(mute_bench(bench.bench).values())
        assert virtual.silent
        assert virtual.values["FREQ:STAR"] == 1e9


@pytest.mark.parametrize("dialect", ["keysight", "rohde-schwarz"])
def test_the_loop_comes_near_perfect_knowledge(dialect):
    with served(*SMALL, f"instrument.dialect={dialect}") as bench:
        for line in run_cycles(bench.bench, 2):
            assert (line["status"], line["groups"], line["times"]) == ("ok", 16, "measured")
            assert loss_db(bench, line) < 0.3
        assert bench.servers["source"].instrument.silent


def test_the_commands_work_on_the_emulated_bench(cli, tmp_path):
    settings = [word for setting in SMALL for word in ("--set", setting)]
    with emulated(tmp_path, "--gear", "analyser", *settings) as path:
        assert "radios" in cli("run", path, "--payload", status=2).stderr
        assert "IQ" in cli("run", path, "--out", "iq", "--iq", status=2).stderr
        line = json.loads(cli("run", path, "--cycles", 1, "--json", "--out", "record").stdout)
    assert line["sum_bits_measured"] == pytest.approx(line["sum_bits_predicted"], rel=0.03)
    cli("replay", "record")


@pytest.mark.parametrize("uri", ["visa:", "visa:?*::INSTR", "visa:TCPIP::127.0.0.1::SOCKET", "visa:analyser"])
def test_a_uri_that_would_need_a_search_is_refused(uri):
    with pytest.raises(InputError, match="does not name one instrument"):
        check_uri(uri, "destination")


def test_an_nrp_z_sensor_is_refused_with_the_way_to_use_it():
    with pytest.raises(InputError, match=r"NRP-Z.*python:module:function"):
        check_uri("visa:RSNRP::0x0095::104015::INSTR", "destination")


@pytest.mark.parametrize(
    ("changes", "reading_s"),
    [({}, 0.041), ({"averages": 256}, 10.5), ({"commands": {"extra": ["SENS:AVER:COUN:AUTO ON"]}}, None)],
)
def test_a_meter_averages_a_weak_signal_as_often_as_it_is_told_and_is_given_the_time(changes, reading_s):
    bench = Bench().changed({"topology": "link", "instrument": {"kind": "power-meter", "power_dbm": -60} | changes})
    with open_rig(bench, charge_host=False) as rig:
        meter, clock = rig.devices.instrument, rig.devices.clock
        rig.devices.generator.set_output(True)
        start_s = clock.now_s()
        with pytest.raises(InstrumentError, match="timed out") if reading_s is None else nullcontext():
            meter.read()
        assert reading_s is None or clock.now_s() - start_s == pytest.approx(reading_s, abs=0.02)


def test_the_dialect_follows_from_the_maker_and_model():
    identities = [
        "Agilent Technologies,N5230C,1,1",
        "Keysight Technologies,E5063A,1,1",
        "ROHDE&SCHWARZ,NRP8S",
        "Anritsu",
        "Keysight Technologies,N9918A,1,1",
        "HEWLETT PACKARD,8753E,0,1",
        "ROHDE&SCHWARZ,NRP-Z21,1,1",
    ]
    assert list(map(dialect_of, identities)) == ["keysight", "keysight-ena", "rohde-schwarz", *[None] * 4]


ANALYSER = {"topology": "link", "surface.port": "loop://", "radios.destination.uri": "visa:TCPIP::127.0.0.1::1::SOCKET"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"topology": "relay"}, 'put topology = "link"'),
        ({"radios.source.uri": "ip:127.0.0.1"}, "its own source"),
        ({"radios.source.uri": ANALYSER["radios.destination.uri"], "instrument.kind": "power-meter"}, "sends nothing"),
        ({"instrument.commands.read": "TRAC? {trace}"}, "braces may hold only"),
        ({"instrument.commands.setup": ["FORM \u201cREAL\u201d"]}, "straight quotes"),
    ],
)
def test_a_bench_that_cannot_work_is_refused(changes, message):
    assert Bench().changed(ANALYSER | {"waveform.carrier_hz": 28e9}).roles == ("destination",)
    with pytest.raises(InputError, match=message):
        Bench().changed(ANALYSER | changes)
