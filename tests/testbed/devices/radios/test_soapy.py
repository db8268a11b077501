"""The SoapySDR driver through the real library, against our device module."""

import json
import os
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from itertools import islice
from types import SimpleNamespace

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
from tests.testbed.devices.radios.streaming import BLOCK, SETTINGS, arrives, signs, until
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


def hearing(emulation, monkeypatch, heard):
    """Every receive stream then gives `heard(its number from 1, the numbers of its samples)`."""
    streams = []

    def listen(role):
        streams.append(number := len(streams) + 1)
        return lambda first, count: heard(number, first + np.arange(count)).astype(np.complex64)

    monkeypatch.setattr(emulation.world, "listen", listen)
    monkeypatch.setattr("sim.soapy.radio.ADC_NOISE_LSB", 0.0)
    return streams


@pytest.mark.parametrize("family", FAMILIES)
def test_a_capture_is_whole_and_fresh_despite_overflows(link, family, monkeypatch):
    """Each capture is a ramp, on a level that counts the captures which had been asked for when it was taken."""
    virtual, captures = link.servers["destination"].radio, []
    hearing(link, monkeypatch, lambda _, samples: 16 * (samples % 101) + 16j * np.digitize(samples, captures))
    virtual.family, virtual.overflow_share = FAMILIES[family], 0.3
    with driver(link, "destination") as radio:
        for count in np.random.default_rng(0).integers(1, 3 * virtual.family.packet_samples + 3000, 16):
            captures.append(virtual._now_sample())
            codes = np.rint(radio.capture(count)() * 127)
            assert len(codes) == count
            assert np.all(np.diff(codes.real) % 101 == 1)
            assert np.all(codes.imag == len(captures))
        assert 0 < radio.overflows <= virtual.overflows  # a gap after the last sample that was wanted does no harm


def test_a_gap_inside_a_limes_last_read_is_seen(link, monkeypatch):
    link.servers["destination"].radio.overflow_share = 0.5
    monkeypatch.setattr("sim.soapy.radio.LOST_AFTER_SAMPLES", 1)
    hearing(link, monkeypatch, lambda stream, samples: 16 * (samples % 101))
    with driver(link, "destination") as radio:
        assert all(np.all(np.diff(np.rint(radio.capture(3000)().real * 127)) % 101 == 1) for _ in range(8))
        assert radio.overflows > 0


def test_packets_that_a_usrp_lost_on_their_way_are_an_interruption(link, monkeypatch):
    link.servers["source"].radio.family, soapy = FAMILIES["usrp"], need_soapy()
    monkeypatch.setattr(Transmitter, "_is_dry", lambda transmitter: False)
    events = []

    def status(*arguments):
        return SimpleNamespace(ret=events.pop() if events else soapy.SOAPY_SDR_TIMEOUT)

    monkeypatch.setattr(soapy.Device.__base__, "readStreamStatus", status)
    with driver(link, "source") as radio:
        radio.transmit(TONE)
        events.append(0)  # the end of a burst
        assert radio.interruptions() == 0
        events.append(soapy.SOAPY_SDR_CORRUPTION)
        assert until(radio.interruptions) == 1


@pytest.mark.parametrize("sender", FAMILIES)
def test_a_stream_arrives_whole_and_late_samples_are_flagged(sender):
    """A HackRF sends only whole packets, so zeros follow the message."""
    message = signs(20)
    with served(*SETTINGS) as link:
        link.servers["source"].radio.family = FAMILIES[sender]
        with driver(link, "source", tx_gain_db=-20) as source, driver(link, "destination") as destination:
            incoming, outgoing = destination.start_listening(BLOCK), source.start_sending(BLOCK)
            assert arrives(message, outgoing, incoming, zeros=12 * BLOCK)
            assert until(lambda: outgoing.backlog_samples() == 0 and outgoing.underflows())
            assert destination.set_rx_gain(30) == 30
            with pytest.raises(RadioError, match="close that first"):
                destination.capture(100)()
            source.mute()
            assert link.world.radios["source"].tx_gain_db < -60
            outgoing.unmute()
            assert link.world.radios["source"].tx_gain_db == -20
            outgoing.close()
            incoming.close()
            assert link.servers["source"].radio.silent
            assert len(destination.capture(100)()) == 100


def test_a_streams_gaps_are_counted_and_its_failure_is_reported(link):
    server = link.servers["destination"]
    server.radio.overflow_share = 1
    with driver(link, "destination") as radio:
        incoming = radio.start_listening(BLOCK)
        until(incoming.overflows)
        server.unplug()
        with pytest.raises(RadioError, match="the destination radio"):
            until(lambda: incoming.read() is None)
        incoming = radio.start_listening(BLOCK)
        until(lambda: len(incoming.read()))


def test_endless_overflows_are_named_and_the_next_capture_works(link):
    link.servers["destination"].radio.family = FAMILIES["usrp"]
    with driver(link, "destination") as radio:
        link.servers["destination"].radio.overflow_share = 1
        with pytest.raises(RadioError, match=r"overflow.*sample_rate_hz"):
            radio.capture(100_000)()
        link.servers["destination"].radio.overflow_share = 0
        assert len(radio.capture(1000)()) == 1000


@pytest.mark.parametrize("family", FAMILIES)
def test_clipping_shows_as_full_scale_whatever_the_adc(link, family, monkeypatch):
    link.servers["destination"].radio.family = FAMILIES[family]
    hearing(link, monkeypatch, lambda stream, samples: np.full(len(samples), 2047))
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
        for _ in range(20):  # a loaded computer may cause a real underflow
            before, first = radio.interruptions(), round(frontend.sample_at(link.world.clock.now_s()))
            time.sleep(0.1)
            sent = virtual.ring.read(first, 300 * 1002).reshape(300, -1)
            if radio.interruptions() == before:
                break
        assert frontend.tx_gain_db == -20
        np.testing.assert_allclose(abs(np.fft.fft(sent)), np.tile(abs(np.fft.fft(samples)), (300, 1)), atol=0.05)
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

        def spoilt(role):
            monkeypatch.setattr(link.world, "listen", listen)
            stalls.append(0.6)
            time.sleep(0.9)
            return lambda first, count: np.zeros(count, np.complex64)

        monkeypatch.setattr(Transmitter, "_write", stalling)
        listen, before = link.world.listen, radio.interruptions()
        with parts.acquirer.meter.sending(0):
            monkeypatch.setattr(link.world, "listen", spoilt)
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
