"""`doctor` names each planted fault, and nothing else."""

import json
import socket
from contextlib import closing, contextmanager

import pytest

from sim.iiod import pluto as virtual_pluto
from sim.iiod.server import Server
from sim.panel import Panel
from testbed.bench.file import Bench
from testbed.bench.template import write_bench
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.radios.radio import RadioError
from testbed.experiments.doctor import devices
from testbed.experiments.doctor.examine import examine
from testbed.experiments.run import open_loop
from tests.testbed.emulated import emulated, need_libiio

SMALL = {"surface.rows": 4, "surface.columns": 4, "radios.source.tx_gain_db": -10, "radios.relay.tx_gain_db": -10}


@contextmanager
def lab_with(changes=None):
    need_libiio()
    with emulate(bench_to_emulate().changed(SMALL | {"faults.radio_call_ms": 0.0} | (changes or {}))) as lab:
        yield lab


def by_status(findings, status="fault"):
    return {(finding.check, finding.subject): finding.message for finding in findings if finding.status == status}


def simulated(changes):
    return list(examine(Bench().changed(SMALL | {"scene.coherence_ms": float("inf")} | changes)))


def test_a_healthy_bench_passes_with_the_offsets_that_it_has(cli, tmp_path):
    write_bench(Bench().changed(SMALL | {"faults.oscillators_ppm": (25, -20, 0)}), tmp_path / "room.toml")
    with emulated(tmp_path, "room.toml") as path:
        lines = [json.loads(line) for line in cli("doctor", path, "--json").stdout.splitlines()]
    checks = {"libraries", "states", "device", "latency", "level", "snr", "offset", "freshness", "surface", "columns"}
    checks |= {"interference", "elements", "amplifier", "settling"}
    assert {line["check"] for line in lines if line["status"] == "ok"} >= checks
    ppms = [float(line["message"].split()[2]) for line in lines if line["check"] == "offset"]
    assert ppms == pytest.approx([45, -20, 25], abs=0.2)


def test_several_faults_come_in_one_report(cli, tmp_path):
    with lab_with({"faults.stuck_columns": (2,)}) as lab, socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        changes = {"radios.source.tx_gain_db": 0, "radios.relay.rx_gain_db": 71}
        closed = f"ip:127.0.0.1:{unheard.getsockname()[1]}"
        write_bench(lab.bench.changed(changes | {"radios.destination.uri": closed}), tmp_path / "bench.toml")
        report = cli("doctor", "bench.toml", status=1).stdout
        assert lab.servers["source"].pluto.silent
    unreachable, clipping, dead = (line for line in report.splitlines() if line.startswith("fault"))
    assert f"destination radio at {closed} is unreachable" in unreachable
    assert "clipping at the relay at a gain of 71 dB; leave out radios.relay.rx_gain_db" in clipping
    assert "dead column 2 " in dead


@pytest.mark.parametrize("alias", ["same uri", "pinned", "not pinned"])
def test_two_roles_on_one_radio(alias):
    with lab_with() as lab, closing(Server(lab.servers["relay"].pluto)) as second:
        radios = lab.bench.radios
        changes = {"uri": radios.relay.uri if alias == "same uri" else second.uri}
        destination = radios.destination.model_copy(update=changes | ({} if alias == "pinned" else {"serial": None}))
        bench = lab.bench.model_copy(update={"radios": radios.model_copy(update={"destination": destination})})
        faults = by_status(examine(bench))
    assert list(faults) == [("device", "destination")]
    assert "two roles on one radio: the relay and the destination" in faults["device", "destination"]


def test_a_carrier_out_of_the_radios_range():
    with lab_with() as lab:
        faults = by_status(examine(lab.bench.changed({"waveform.carrier_hz": 5.5e9})))
    assert [subject for _, subject in faults] == ["source", "relay", "destination"]
    assert all("carrier_hz, 5500 MHz, is out of its range, 325 to 3800 MHz" in text for text in faults.values())


def test_a_carrier_out_of_the_surfaces_range():
    faults = by_status(examine(Bench().changed({"surface.board": "open-source-ris"})))
    assert list(faults) == [("states", "board")]
    assert "carrier" in faults["states", "board"]


def test_a_surface_that_acknowledges_but_does_not_switch():
    with lab_with({"faults.stuck_columns": (1, 2, 3, 4)}) as lab:
        faults = by_status(examine(lab.bench))
    assert list(faults) == [("surface", "board")]
    assert "acknowledges patterns, but the surface does not switch" in faults["surface", "board"]


def test_missing_libraries_do_not_hide_a_missing_board(monkeypatch, tmp_path):
    def versions():
        raise RadioError("libiio is missing")

    monkeypatch.setitem(devices.LIBRARIES, ("ip:", "usb:", "local:"), versions)
    with lab_with() as lab:
        faults = by_status(examine(lab.bench.changed({"surface.port": str(tmp_path / "absent")})))
    assert set(faults) == {("libraries", "bench"), ("device", "board")}


def test_stale_samples_are_noticed(monkeypatch):
    monkeypatch.setattr(virtual_pluto, "LINGERING_SAMPLES", 1024)
    with lab_with() as lab, closing(examine(lab.bench)) as findings:
        assert next(finding for finding in findings if finding.check == "freshness").status == "fault"


def test_a_radio_that_drops_out_meanwhile_is_a_fault_and_the_rest_goes_on():
    with lab_with() as lab:
        findings = []
        for finding in examine(lab.bench):
            findings.append(finding)
            if (finding.check, finding.subject) == ("latency", "destination"):
                lab.servers["destination"].unplug()
    links = {("link", "relay-destination"), ("link", "source-destination")}
    assert set(by_status(findings)) == {*links, ("streaming", "destination")}
    assert ("columns", "board") in by_status(findings, "ok")


def test_dead_columns_are_counted_from_the_front_whatever_the_wiring():
    changes = {"surface.wiring": "column-major mirrored", "faults.stuck_columns": (1, 3), "scene.coherence_ms": 500}
    assert by_status(simulated(changes))["columns", "board"].startswith("dead columns 1, 3 ")


def test_a_column_listed_as_dead_is_no_fault():
    findings = simulated({"surface.dead": [(row, 2) for row in range(1, 5)]})
    assert by_status(findings, "ok")["columns", "board"].startswith("all 3 columns")


def test_a_restless_room_is_not_taken_for_a_broken_surface():
    findings = simulated({"scene.coherence_ms": 2})
    assert not by_status(findings)
    assert "movement" in by_status(findings, "warning")["surface", "board"]


def test_the_gain_that_it_advises_holds_the_focused_signal():
    still = Bench().changed({"scene.coherence_ms": float("inf"), "radios.source.tx_gain_db": -10})
    with closing(examine(still.changed({"radios.relay.rx_gain_db": 63}))) as findings:
        level = next(finding for finding in findings if finding.check == "level")
    assert level.status == "warning"
    with open_loop(still.changed({"radios.relay.rx_gain_db": float(level.message.split()[-1])})) as loop:
        line = next(loop).line
    assert "clip" not in line["note"]
    assert abs(line["sum_bits_measured"] - line["sum_bits_predicted"]) < 48 / 3


def test_the_snr_is_the_rooms(monkeypatch):
    """With the surface absorbing, one steady tap: 6e-7 W, less 46 + 36 + 1.2 dB, over -121 dBm, plus 10 dB of gain."""
    monkeypatch.setattr(Panel, "reflect", lambda self, states: 0.0 * states)
    findings = simulated({"scene.taps": 1, "scene.rician_k": 1e6, "faults.oscillators_ppm": (0, 1, 2)})
    snr_db = float(by_status(findings, "ok")["snr", "source-relay"].split()[0])
    assert snr_db == pytest.approx(-32.22 - 83.22 + 121 + 10, abs=0.5)


@pytest.mark.parametrize(
    ("changes", "check", "words"),
    [
        ({"faults.oscillators_ppm": (60, -40, 0)}, "offset", "beyond the 80 ppm"),
        ({"radios.source.tx_gain_db": -80}, "snr", "does not hear the source"),
        ({"scene.source_power_w": 1e5}, "level", "clipping at the relay even at its lowest gain"),
    ],
)
def test_a_bad_link_is_named(changes, check, words):
    with closing(examine(Bench().changed(changes))) as findings:
        first = next(finding for finding in findings if finding.status == "fault")
    assert (first.check, first.subject) == (check, "source-relay")
    assert words in first.message
