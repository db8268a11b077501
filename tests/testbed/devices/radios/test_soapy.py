"""The SoapySDR driver through the real library, against our device module."""

import json
import os
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from controller import InputError
from sim.soapy.radio import FAMILIES
from testbed.bench.file import Bench
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.mute import mute_bench
from testbed.devices.radios import soapy_library
from testbed.devices.radios.radio import RadioError, WrongRadio
from testbed.devices.radios.soapy import SoapyRadio
from testbed.devices.radios.soapy_streams import Transmitter
from testbed.experiments.run import open_loop
from testbed.lab.opening import open_lab
from tests.testbed.devices.controllers import transmitting
from tests.testbed.emulated import emulated, need_soapy
from tests.testbed.opened import opened
from tests.testbed.truth import loss_db

TONE = (0.25 * np.exp(2j * np.pi * np.arange(64) / 16)).astype(np.complex64)


def served(*settings):
    need_soapy()
    return emulate(bench_to_emulate(settings=settings, gear="soapy"), gear="soapy")


@pytest.fixture
def link():
    with served("topology=link", "faults.overflow_share=0") as emulation:
        yield emulation


@contextmanager
def driver(emulation, role, **keys):
    """With no lock or watchdog, which take long to start."""
    settings = getattr(emulation.bench.radios, role).model_copy(update=keys)
    with closing(SoapyRadio(settings, emulation.bench.waveform, role)) as radio:
        yield radio


def counting(emulation, monkeypatch):
    """Every capture is then a ramp, on a level that tells it from the others."""
    captures = []

    def receive(role, start_s, count):
        captures.append(count)
        return (16 * (np.arange(count) % 101) + 16j * len(captures)).astype(np.complex64)

    monkeypatch.setattr(emulation.world, "receive", receive)
    monkeypatch.setattr("sim.soapy.radio.ADC_NOISE_LSB", 0.0)
    return captures


@pytest.mark.parametrize("family", FAMILIES)
def test_a_capture_is_whole_and_fresh_despite_overflows(link, family, monkeypatch):
    virtual, captures = link.servers["destination"].radio, counting(link, monkeypatch)
    virtual.family, virtual.overflow_share = FAMILIES[family], 0.3
    with driver(link, "destination") as radio:
        for count in np.random.default_rng(0).integers(1, 30_000, 16):
            codes = np.rint(radio.capture(count)() * 127)
            assert len(codes) == count
            assert np.all(np.diff(codes.real) % 101 == 1)
            assert np.all(codes.imag == len(captures))
        assert 0 < radio.overflows <= virtual.overflows  # a gap after the last sample that was wanted does no harm


def test_endless_overflows_are_named_and_the_next_capture_works(link):
    with driver(link, "destination") as radio:
        link.servers["destination"].radio.family = replace(FAMILIES["lime"], reports_overflow=True)
        link.servers["destination"].radio.overflow_share = 1
        with pytest.raises(RadioError, match=r"overflow.*sample_rate_hz"):
            radio.capture(1000)()
        link.servers["destination"].radio.overflow_share = 0
        assert len(radio.capture(1000)()) == 1000


@pytest.mark.parametrize("family", FAMILIES)
def test_clipping_shows_as_full_scale_whatever_the_adc(link, family, monkeypatch):
    link.servers["destination"].radio.family = FAMILIES[family]
    monkeypatch.setattr(link.world, "receive", lambda role, start_s, count: np.full(count, 2047, np.complex64))
    with driver(link, "destination") as radio:
        assert radio.capture(100)().real.min() == pytest.approx(1, abs=1e-5)
        assert [radio.set_rx_gain(gain_db) for gain_db in (-100, 200)] == list(FAMILIES[family].rx_gains_db)


def test_the_samples_are_on_the_air_from_transmit_until_mute(link):
    """Their length is no multiple of a packet's, so a feeder that lost its place would change the period."""
    frontend, virtual = link.world.radios["source"], link.servers["source"].radio
    samples = (0.2 * np.exp(2j * np.pi * np.random.default_rng(0).random(1002))).astype(np.complex64)
    with driver(link, "source") as radio:
        assert virtual.silent
        radio.transmit(samples.astype(complex)[::-1][::-1])
        time.sleep(0.1)
        for _ in range(20):  # a loaded computer may cause a real underflow
            before, emission = radio.interruptions(), frontend.emissions.latest
            if radio.interruptions() == before and len(emission.spectrum) > 2:
                break
        assert emission.gain_db == -20
        assert np.corrcoef(abs(emission.spectrum), abs(np.fft.fft(samples)))[0, 1] > 0.5
        radio.mute()
        assert virtual.silent


def test_a_reading_that_an_underflow_spoilt_is_taken_again(monkeypatch):
    with (
        served("topology=link", "faults.overflow_share=0", "loop.sounding=stepped") as link,
        opened(link.bench, charge_host=True) as (lab, parts, _),
    ):
        clean_db = lab.measure().snr_db["link"].mean()
        radio, write, stalls = parts.acquirer.radios.by_role["source"], Transmitter._write, []

        def stalling(transmitter, *arguments):
            time.sleep(stalls.pop() if stalls else 0)
            return write(transmitter, *arguments)

        def spoilt(role, start_s, count):
            monkeypatch.setattr(link.world, "receive", receive)
            stalls.append(0.6)
            time.sleep(0.9)
            return np.zeros(count, np.complex64)

        monkeypatch.setattr(Transmitter, "_write", stalling)
        receive, before = link.world.receive, radio.interruptions()
        with parts.acquirer.meter.sending(0):
            monkeypatch.setattr(link.world, "receive", spoilt)
            (capture,) = parts.acquirer.radios.listen(parts.settings.hops, 2048)()
        assert radio.interruptions() > before
        assert capture.samples.any()
        assert lab.measure().snr_db["link"].mean() == pytest.approx(clean_db, abs=1)


def test_the_relay_loop_comes_near_perfect_knowledge_despite_overflows():
    with served("faults.overflow_share=0.25", "loop.deadline_ms=60000") as relay:
        with open_loop(relay.bench) as loop:
            lines = [cycle.line for cycle in islice(loop, 3)]
        assert [line["status"] for line in lines] == ["ok"] * 3
        assert max(loss_db(relay, line) for line in lines) < 0.5
        assert sum(server.radio.overflows for server in relay.servers.values()) > 5
        assert all(server.radio.silent for server in relay.servers.values())


def test_the_emulated_bench_runs_in_another_process_with_no_environment(tmp_path):
    with emulated(tmp_path, "--gear", "soapy", "--set", "topology=link", "--one-radio") as path:
        kept = {name: value for name, value in os.environ.items() if name in ("PYTHONPATH", "NUMBA_CACHE_DIR", "HOME")}
        command = [sys.executable, "-m", "testbed", "run", path, "--cycles", "1", "--deadline-ms", "60000", "--json"]
        done = subprocess.run(command, env=kept, capture_output=True, text=True, check=True)
    line = json.loads(done.stdout)
    assert (line["status"], line["times"]) == ("ok", "measured")
    assert line["sum_bits_measured"] == pytest.approx(line["sum_bits_predicted"], rel=0.05)


def test_the_watchdog_and_mute_turn_the_gain_down(link, tmp_path):
    virtual = link.servers["source"].radio
    with transmitting(link.bench, tmp_path, "source") as controller:
        assert not virtual.silent
        with pytest.raises(OSError, match="in use by process"), open_lab(link.bench):
            pass
        controller.kill()
        assert "which has now been muted" in controller.stderr.read()
    assert virtual.silent
    virtual.set("gain", "tx", 40)
    virtual.set("frequency", "tx", 1e9)
    assert not any(mute_bench(link.bench).values())
    assert virtual.silent
    assert virtual.settings["frequency", "tx"] == 1e9


def test_an_unplugged_radio_is_named_and_then_set_up_again(link):
    server = link.servers["destination"]
    with driver(link, "destination") as radio:
        radio.set_rx_gain(17)
        server.unplug()
        with pytest.raises(RadioError, match=r"destination radio.*stopped working"):
            radio.capture(100)()
        server.radio.set("gain", "rx", 50)
        server.radio.set("frequency", "rx", 1e9)
        radio.capture(100)()
        assert [server.radio.settings[name, "rx"] for name in ("gain", "frequency", "agc")] == [17, 2.4e9, 0]


def test_what_a_radio_cannot_do_is_refused_by_key(link):
    uri = link.bench.radios.source.uri
    for keys, kind, message in [
        ({"tx_gain_db": 70}, InputError, "tx_gain_db = 70 is off this radio's scale, 0 to 61"),
        ({"serial": "other"}, WrongRadio, "serial number virtual-source, not other"),
        ({"uri": uri + ",serial=other"}, WrongRadio, "not other"),
        ({"uri": uri + ",rx_antenna=LNAW"}, InputError, "choose from RX, NONE"),
        ({"uri": uri + ",channel=1"}, InputError, "no TX channel 1"),
        ({"uri": uri + ".gone"}, RadioError, "there is no module"),
    ]:
        with pytest.raises(kind, match=message), driver(link, "source", **keys):
            pass
    with pytest.raises(InputError, match=r"carrier_hz = 7e\+09, and chose 6e\+09"):
        SoapyRadio(link.bench.radios.source, link.bench.changed({"waveform.carrier_hz": 7e9}).waveform, "source")
    with driver(link, "source", tx_gain_db=-20) as radio:
        radio.transmit(TONE)
        assert link.servers["source"].radio.settings["gain", "tx"] == 61 - 20
        with pytest.raises(InputError, match="half-duplex"):
            radio.capture(100)()
    assert link.servers["source"].radio.silent


@pytest.mark.parametrize(
    "uri", ["soapy:", "soapy:serial=1", "soapy:driver=x", "soapy:driver=x,serial=", "soapy:driver=x,channel=1"]
)
def test_a_uri_that_would_need_a_search_is_refused(uri):
    with pytest.raises(InputError, match="does not name one radio"):
        soapy_library.parse_uri(uri, "relay")


def test_a_missing_binding_is_named_with_its_cure(monkeypatch):
    need_soapy()
    for name in ("SoapySDR", "_SoapySDR"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(soapy_library, "SYSTEM_FOLDERS", [])
    with pytest.raises(RadioError, match="python3-soapysdr"):
        soapy_library.load_soapy()


def test_a_plutos_limits_hold_only_for_a_pluto():
    with pytest.raises(InputError, match=r"radios.source.tx_gain_db = 60: it should be less than or equal to 0"):
        Bench().changed({"radios.source.tx_gain_db": 60})
    with pytest.raises(InputError, match="carrier_hz"):
        Bench().changed({"waveform.carrier_hz": 7e9})
