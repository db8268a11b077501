"""One process for each device."""

import secrets
import sys
from contextlib import closing

import pytest

from firmware_iface.clock import WallClock
from sim.iiod.pluto import VirtualPluto
from sim.iiod.server import Server
from testbed.devices.boards import open_board
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.locks import Claim, InUse, address_key, port_key
from testbed.devices.radios.connect import open_radio
from testbed.experiments.doctor.examine import examine
from tests.testbed.devices.controllers import transmitting
from tests.testbed.emulated import need_libiio

QUICK = {"faults.radio_call_ms": 0.0}


@pytest.fixture
def lab():
    need_libiio()
    with emulate(bench_to_emulate().changed(QUICK)) as emulation:
        yield emulation


def test_doctor_names_the_holder_and_touches_nothing_and_a_killed_holder_blocks_nothing(lab, tmp_path, monkeypatch):
    with transmitting(lab.bench, tmp_path, "board", *lab.servers) as holder:
        before = [server.round_trips for server in lab.servers.values()]
        with monkeypatch.context() as patch:
            patch.setattr("serial.Serial.open", lambda port: pytest.fail("the port was opened"))
            faults = {each.subject: each.message for each in examine(lab.bench) if each.status == "fault"}
        assert faults.keys() == {"board", *lab.servers}
        for message in faults.values():
            assert f"is in use by process {holder.pid} (`python" in message or sys.platform == "win32"
            assert "held.py board source" in message
        assert [server.round_trips for server in lab.servers.values()] == before
        holder.kill()
        holder.wait()
        open_board(lab.bench.surface, WallClock()).close()
        with closing(open_radio(lab.bench, "source")) as source:
            source.transmit(source.capture(64)())
            holder.stderr.read()
            assert lab.world.radios["source"].tx_gain_db == -20  # its watchdogs have ended, and left this alone


@pytest.mark.parametrize("pinned", [False, True])
def test_a_radio_with_two_addresses_is_known_by_its_serial_number(lab, pinned):
    device = VirtualPluto(lab.world, "relay", secrets.token_hex(8))
    with closing(Server(device)) as first, closing(Server(device)) as second:
        bench = lab.bench.changed({"radios.relay": {"uri": first.uri}})
        other = {"radios.relay.uri": second.uri, "waveform.carrier_hz": 1e9}
        other = bench.changed(other | {"radios.relay.serial": device.serial.upper() if pinned else None})
        with closing(open_radio(bench, "relay")):
            with pytest.raises(OSError, match=f"{second.uri} is already open .* as the relay radio at {first.uri}"):
                open_radio(other, "relay")
            assert (lab.world.radios["relay"].rx_lo_hz, second.round_trips == 0) == (2.4e9, pinned)
        open_radio(other, "relay").close()


def test_two_emulations_do_not_lock_each_other(lab):
    with (
        emulate(bench_to_emulate().changed(QUICK)) as other,
        closing(open_radio(lab.bench, "relay")) as radio,
        closing(open_radio(other.bench, "relay")) as namesake,
    ):
        assert namesake.serial == radio.serial


def test_a_device_that_fails_to_open_is_not_left_locked(lab):
    with pytest.raises(ValueError, match="out of its range"):
        open_radio(lab.bench.changed({"waveform.carrier_hz": 5e9}), "relay")
    with pytest.raises(OSError, match="wrong geometry"):
        open_board(lab.bench.changed({"surface.rows": 4}).surface, WallClock())
    open_radio(lab.bench, "relay").close()
    open_board(lab.bench.surface, WallClock()).close()


def test_a_lock_holds_without_its_note(monkeypatch):
    monkeypatch.setattr("testbed.devices.locks._write_note", lambda lock, _: lock.with_suffix(".json").write_text("["))
    key = secrets.token_hex(8)
    with closing(Claim("one")) as claim:
        claim.hold(key)
        with pytest.raises(InUse, match="two is in use by another process"):
            Claim("two").hold(key)


def test_one_address_has_one_key(tmp_path):
    assert address_key("ip:LocalHost:30431") == address_key("ip:127.0.0.1") != address_key("ip:127.0.0.1:3043")
    assert address_key("ip:localhost.lab") != address_key("ip:127.0.0.1.lab")
    assert port_key("socket://localhost:5?logging=info", "text") == port_key("socket://127.0.0.1:5", "rislink")
    assert port_key("\\\\.\\com12", "text") == port_key("COM12", "rislink")
    assert port_key("any", "a:Board") != port_key("any", "b:Board")
    if sys.platform != "win32":
        (tmp_path / "tty").touch()
        (tmp_path / "by-id").symlink_to("tty")
        assert port_key(str(tmp_path / "by-id"), "text") == port_key(str(tmp_path / "tty"), "rislink")
