"""The driver, through real pyadi-iio and libiio, against virtual Plutos."""

import re
import socket
import sys
import threading
import types
from contextlib import closing, contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import InputError
from sim.iiod import settings as keys
from sim.iiod.pluto import VirtualPluto
from sim.iiod.server import Server
from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.radios import pluto, pluto_library
from testbed.devices.radios.pluto import PlutoRadio
from testbed.devices.radios.radio import RadioError
from tests.testbed.emulated import need_libiio

TONE = 0.25 * np.exp(2j * np.pi * np.arange(64) / 8)


@pytest.fixture
def lab():
    need_libiio()
    with emulate(bench_to_emulate().changed({"faults.radio_call_ms": 0.0})) as emulation:
        yield emulation


def radio(lab, role, waveform=None, **changes):
    chosen = getattr(lab.bench.radios, role).model_copy(update=changes)
    return closing(PlutoRadio(chosen, waveform or lab.bench.waveform, role))


@contextmanager
def unusual(lab, role, waveform=None, **variant):
    """A driver on another make of Pluto, in place of the role's."""
    device = VirtualPluto(lab.world, role, "", **variant)
    with closing(Server(device)) as server, radio(lab, role, waveform, uri=server.uri, serial=None) as driver:
        yield driver, device


def hears(samples):
    """Whether TONE stands out of the noise, in each half."""
    spectra = np.abs(np.fft.fft(samples.reshape(2, -1))) ** 2
    size = spectra.shape[1]
    return list(spectra[:, size // 16 : size // 4].max(axis=1) > 100 * np.median(spectra, axis=1))


@pytest.mark.parametrize("rate_hz", [521e3, 2e6, 4e6, 30.72e6, 61.44e6])
def test_it_undoes_whatever_the_last_user_left(lab, rate_hz):
    device = lab.servers["relay"].pluto
    with radio(lab, "relay", WaveformSettings(sample_rate_hz=600e3)):
        device.write(keys.ADC_RATE, str(599_999 // 8))
    left = {keys.LOOPBACK: "1", keys.TX_POWERDOWN: "1", keys.TX_GAIN: "0", keys.GAIN_MODE: "fast_attack"}
    left |= {keys.BIST_TONE: "2 0 0 0", keys.BIST_PRBS: "2", keys.CALIB_MODE: "manual"}
    for key, value in (left | dict(zip(keys.TRACKING, "101", strict=True)) | {keys.ENSM_MODE: "sleep"}).items():
        device.write(key, value)
    with radio(lab, "relay", WaveformSettings(carrier_hz=915e6, sample_rate_hz=rate_hz), rx_gain_db=33) as relay:
        frontend = lab.world.radios["relay"]
        assert (frontend.rx_lo_hz, frontend.tx_lo_hz, frontend.sample_rate_hz) == (915e6, 915e6, rate_hz)
        assert (frontend.rx_gain_db, device.read(keys.GAIN_MODE), relay.serial) == (33, "manual", "virtual-relay")
        assert {device.read(key) for key in (keys.BIST_TONE, keys.BIST_PRBS, keys.LOOPBACK, keys.TX_POWERDOWN)} == {"0"}
        assert [device.read(key) for key in (*keys.TRACKING, keys.CALIB_MODE, keys.ENSM_MODE)] == [
            *"010",
            "auto",
            "fdd",
        ]
        assert device.silent


@pytest.mark.parametrize("stopped", [False, True])
def test_a_tdd_engine_that_was_left_gating_the_receiver_is_reset(lab, stopped):
    device = lab.servers["relay"].pluto
    for key, value in [(keys.RX_GATE_POLARITY, "0"), (keys.TDD_ENABLE, "1"), (keys.TDD_ENABLE, "01"[not stopped])]:
        device.write(key, value)
    assert not device.settings.rx_gate_is_open
    with radio(lab, "relay") as relay:
        assert (len(relay.capture(64)()), device.read(keys.TDD_ENABLE)) == (64, "0")


def test_the_dc_offset_is_calibrated_at_the_carrier(lab):
    with unusual(lab, "relay", WaveformSettings(carrier_hz=5.8e9), ad9364=True) as (relay, device):
        relay.set_rx_gain(99)
        assert abs(relay.capture(4096)().mean()) < 0.1
        assert device.settings.dc_calibrated_hz == 5.8e9


@pytest.mark.parametrize("variant", [{"old_firmware": True}, {"fpga_filters": False}, {"two_channels": True}], ids=str)
def test_other_firmware_transmits_at_the_gain_that_was_asked_for(lab, variant):
    with unusual(lab, "source", **variant) as (source, device):
        assert device.silent
        source.transmit(TONE)
        assert lab.world.radios["source"].tx_gain_db == -20
        assert source.firmware == ("v0.29" if "old_firmware" in variant else "virtual")
    assert device.silent


@pytest.mark.parametrize(
    ("waveform", "ad9364", "caution"),
    [
        ({"subcarriers": 36}, False, None),
        ({}, True, None),
        ({}, False, r"span 25\.0 MHz .* pass 20, .*sample_rate_hz to 24\.6e6, or waveform\.subcarriers to 36$"),
    ],
)
def test_subcarriers_beyond_the_filters_that_it_really_has_get_a_caution(lab, caplog, waveform, ad9364, caution):
    with unusual(lab, "relay", WaveformSettings(sample_rate_hz=30.72e6, **waveform), ad9364=ad9364) as (relay, _):
        assert len(relay.cautions) == len(caplog.messages) == bool(caution)
        assert not caution or re.search(caution, relay.cautions[0])


def test_a_radio_that_only_listens_has_its_transmit_oscillator_off_meanwhile(lab):
    device = lab.servers["destination"].pluto
    with radio(lab, "destination"):
        assert device.read(keys.TX_POWERDOWN) == "1"
    assert (device.read(keys.TX_POWERDOWN), device.silent) == ("0", True)
    with radio(lab, "destination") as destination:
        destination.transmit(TONE)
        assert lab.world.radios["destination"].tx_gain_db == -20


def test_a_port_is_not_given_to_a_libiio_that_would_search_for_it(lab, monkeypatch):
    monkeypatch.setattr("iio.version", (0, 23, "v0.23"))
    with pytest.raises(RadioError, match=r"libiio 0\.23 cannot open ip:127.*`emulate` needs, takes 0\.24"):
        radio(lab, "relay")
    assert lab.servers["relay"].round_trips == 0


def test_samples_keep_their_scale_both_ways(lab):
    sent = np.array([1 - 1j, -1 + 1j, 0.5 + 0.25j, 0.0004 - 0.9j])
    with radio(lab, "source") as source:
        source.transmit(sent)
        lab.servers["source"].pluto.write(keys.LOOPBACK, "1")
        received = source.capture(7)()
    assert np.array_equal(received * 2048, np.resize([2047 - 2048j, -2048 + 2047j, 1024 + 512j, 1 - 1843j], 7))


@pytest.mark.parametrize("samples", [np.ones(3), np.ones(0), np.ones((2, 2)), [1.01, 0], [0, -1.01j], [np.nan, 0]])
def test_samples_that_the_dac_would_mangle_are_refused(lab, samples):
    with radio(lab, "source") as source, pytest.raises(ValueError, match=r"even number|wrap"):
        source.transmit(np.array(samples))


def test_no_capture_holds_a_sample_from_before_its_call(lab):
    with radio(lab, "source", tx_gain_db=0) as source, radio(lab, "relay") as relay:
        for count in (2048, 2048, 1024, 20_000, 512):
            source.transmit(TONE)
            loud = relay.capture(count)()
            source.mute()
            quiet = relay.capture(count)()
            assert (len(loud), hears(loud), hears(quiet)) == (count, [True, True], [False, False])
            assert np.abs(quiet - quiet.mean()).max() < 0.5 * loud.std()


def test_a_capture_may_last_longer_than_the_usual_timeout(lab, monkeypatch):
    monkeypatch.setattr(lab.world, "receive", lambda role, start_s, count: np.zeros(count, np.complex64))
    with radio(lab, "relay", WaveformSettings(sample_rate_hz=521e3)) as relay:
        assert len(relay.capture(900_001)()) == 900_001


def test_two_receivers_capture_at_once(lab, monkeypatch):
    both, receive = threading.Barrier(2, timeout=60), lab.world.receive
    monkeypatch.setattr(lab.world, "receive", lambda *arguments: (both.wait(), receive(*arguments))[1])
    with radio(lab, "relay") as relay, radio(lab, "destination") as destination:
        pending = [relay.capture(100), destination.capture(100)]
        assert [len(finish()) for finish in pending] == [100, 100]


def test_round_trips_are_few(lab):
    server = lab.servers["relay"]

    def cost(call):
        before = server.round_trips
        call()
        return server.round_trips - before

    with radio(lab, "relay") as relay:
        relay.transmit(TONE)
        relay.capture(1000)()
        assert cost(lambda: relay.capture(1000)()) == cost(relay.mute) == cost(lambda: relay.transmit(TONE)) == 1
        assert cost(lambda: relay.set_rx_gain(20)) == 2
        assert cost(lambda: relay.capture(2000)()) == 4
        assert cost(lambda: relay.transmit(TONE.conj())) == 10


def test_the_gain_is_the_nearest_that_the_band_has(lab):
    with radio(lab, "relay") as relay:
        assert [relay.set_rx_gain(gain_db) for gain_db in (-20, 10.4, 10.6, 99)] == [-3, 10, 11, 71]
    with radio(lab, "relay", WaveformSettings(carrier_hz=900e6), tx_gain_db=-30.1) as relay:
        relay.transmit(TONE)
        assert (relay.set_rx_gain(99), lab.world.radios["relay"].tx_gain_db) == (73, -30)


@pytest.mark.parametrize(
    ("waveform", "changes", "kind", "message"),
    [
        ({"carrier_hz": 5.5e9}, {}, InputError, "carrier_hz, 5500 MHz.*325 to 3800 MHz.*AD9364"),
        ({"carrier_hz": 310e6}, {}, InputError, "carrier_hz, 310 MHz"),
        ({}, {"rx_gain_db": 74}, InputError, "radios.relay.rx_gain_db = 74.*-3 to 71"),
        ({}, {"serial": "1044"}, RadioError, "serial number virtual-relay, not 1044"),
    ],
)
def test_a_setting_that_the_radio_cannot_take_is_named(lab, waveform, changes, kind, message):
    with pytest.raises(kind, match=f"the relay radio at {lab.servers['relay'].uri}.*{message}"):
        radio(lab, "relay", WaveformSettings(**waveform), **changes)


def test_a_setting_that_does_not_take_is_noticed(lab, monkeypatch):
    device = lab.servers["relay"].pluto
    write = device.write
    monkeypatch.setattr(device, "write", lambda key, text: key == keys.TX_LO or write(key, text))
    with pytest.raises(RadioError, match="reads back frequency = 2449999998, not 2400000000"):
        radio(lab, "relay")


def test_a_radio_that_another_computer_receives_with_is_left_alone(lab):
    device = lab.servers["relay"].pluto
    with radio(lab, "relay") as relay:
        relay.capture(64)()
        before = dict(device.settings.numbers)
        with pytest.raises(RadioError, match="is busy"):
            radio(lab, "relay", WaveformSettings(carrier_hz=1e9))
        assert device.settings.numbers == before


def test_a_radio_that_another_computer_transmits_with_is_left_alone(lab):
    with radio(lab, "source") as source:
        source.transmit(TONE)
        with pytest.raises(RadioError, match="is busy"):
            radio(lab, "source", WaveformSettings(carrier_hz=1e9))
        assert (lab.world.radios["source"].tx_lo_hz, lab.world.radios["source"].tx_gain_db) == (2.4e9, -20)
    assert lab.servers["source"].pluto.silent


@pytest.mark.parametrize("known_to_c", [True, False])
def test_a_busy_radio_is_refused_when_the_binding_loses_the_error_number(lab, monkeypatch, known_to_c):
    """As on Windows, where it reads a number that libiio does not set."""
    with radio(lab, "source") as source:
        source.transmit(TONE)
        monkeypatch.setattr("iio.get_errno", lambda: 0)
        if not known_to_c:
            monkeypatch.setattr("ctypes.get_errno", lambda: 0)
        with pytest.raises(RadioError, match="is busy"):
            radio(lab, "source", WaveformSettings(carrier_hz=1e9))
        assert lab.world.radios["source"].tx_lo_hz == 2.4e9
        with socket.socket() as unheard, pytest.raises(RadioError, match="refused" if known_to_c else "or another"):
            unheard.bind(("127.0.0.1", 0))
            radio(lab, "relay", uri=f"ip:127.0.0.1:{unheard.getsockname()[1]}")


def test_a_closed_port_is_named_with_its_cause():
    need_libiio()
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        uri = f"ip:127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(RadioError, match=f"source radio at {uri} is unreachable.*refused.*iio_info -u {uri}"):
            PlutoRadio(RadioSettings(uri=uri), WaveformSettings(), "source")


@pytest.mark.parametrize("reboots", [False, True])
def test_it_comes_back_after_a_lost_link_with_its_settings(lab, reboots):
    server = lab.servers["relay"]
    with radio(lab, "relay", tx_gain_db=0) as relay, radio(lab, "destination") as destination:
        relay.set_rx_gain(17)
        relay.transmit(TONE)
        server.unplug()
        for call in (relay.mute, lambda: relay.capture(64)(), lambda: relay.transmit(TONE)):
            with pytest.raises(RadioError, match="the relay radio"):
                call()
        assert hears(destination.capture(2048)()) == [True, True]
        if reboots:
            server.pluto.power_on()
        server.plugged = True
        relay.capture(64)()
        assert (lab.world.radios["relay"].rx_gain_db, hears(destination.capture(2048)())) == (17, [False, False])
        relay.transmit(TONE)
        assert hears(destination.capture(2048)()) == [True, True]


def test_a_break_between_calls_costs_nothing_unless_it_stopped_a_transmission(lab):
    server = lab.servers["relay"]

    def blink():
        server.unplug()
        server.plugged = True

    with radio(lab, "relay") as relay:
        relay.capture(64)()
        blink()
        assert len(relay.capture(64)()) == 64
        relay.transmit(TONE)
        blink()
        with pytest.raises(RadioError, match="stopped answering"):
            relay.capture(64)()
    assert lab.world.radios["relay"].tx_gain_db == -89.75


def test_closing_mutes_a_radio_that_rebooted(lab):
    server = lab.servers["relay"]
    with radio(lab, "relay") as relay:
        server.unplug()
        with pytest.raises(RadioError):
            relay.mute()
        server.pluto.power_on()
        server.plugged = True
    assert server.pluto.silent


def test_closing_says_when_a_transmitter_is_out_of_reach(lab):
    with radio(lab, "relay"):
        lab.servers["relay"].unplug()
    with pytest.raises(RadioError, match="may still be transmitting"), radio(lab, "source") as source:
        source.transmit(TONE)
        lab.servers["source"].unplug()
    with pytest.raises(RadioError, match="closed"):
        source.mute()


def test_a_silent_radio_times_out_and_is_used_again(lab, monkeypatch):
    wake, receive = threading.Event(), lab.world.receive
    with radio(lab, "relay") as relay:
        with monkeypatch.context() as patch:
            patch.setattr(lab.world, "receive", lambda *arguments: (wake.wait(), receive(*arguments))[1])
            with pytest.raises(RadioError, match="stopped answering"):
                relay.capture(64)()
        wake.set()
        lab.servers["relay"].unplug()
        lab.servers["relay"].plugged = True
        assert len(relay.capture(64)()) == 64


@pytest.mark.parametrize(
    "uri", [None, "", " ", "ip:", "ip::30431", "usb:", "usb:1.2", "ip: ", "127.0.0.1", "ip:a:65536", "ip:é", "xml:a"]
)
def test_a_uri_that_would_scan_never_reaches_libiio(uri, monkeypatch):
    monkeypatch.setattr(pluto, "load_adi", lambda: pytest.fail("the library was loaded"))
    with pytest.raises(InputError, match="does not name one radio"):
        PlutoRadio(RadioSettings(uri=uri), WaveformSettings(), "source")


@settings(derandomize=True, database=None, deadline=None)
@given(st.sampled_from(["ip:", "usb:"]), st.text("a1.:[] \n\0", max_size=8))
def test_an_accepted_uri_has_an_address(scheme, rest):
    need_libiio()
    try:
        pluto.check_uri(scheme + rest, "source")
    except InputError:
        return
    assert rest.split(":")[0] and not set(rest) & set(" \n\0")


@pytest.mark.parametrize(
    ("outcome", "binding", "cure"),
    [
        (ModuleNotFoundError("No module named 'iio'"), "0.25", "pip install pyadi-iio"),
        (FileNotFoundError("libiio not found"), "1.0", "pylibiio==0.25"),
        (AttributeError("undefined symbol: iio_get_backends_count"), "0.25", "libiio0"),
        (types.SimpleNamespace(version=(1, 0, "v1")), "1.0", "libiio 1.0 is not supported.*pylibiio==0.25"),
    ],
)
def test_each_wrong_installation_gets_its_cure(outcome, binding, cure, monkeypatch):
    def import_module(name):
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    monkeypatch.setattr(pluto_library, "import_module", import_module)
    monkeypatch.setattr(pluto_library.metadata, "version", lambda name: binding)
    with pytest.raises(RadioError, match=cure if sys.platform == "linux" else "libiio"):
        pluto_library.load_adi()


def test_a_new_transmit_gain_holds_from_the_next_transmission(lab):
    with radio(lab, "source") as source:
        source.set_tx_gain(-30.5)
        assert lab.world.radios["source"].tx_gain_db < -89
        source.transmit(TONE)
        assert lab.world.radios["source"].tx_gain_db == -30.5
