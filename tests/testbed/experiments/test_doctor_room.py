"""`doctor` in a room: it names each planted cause, and blames nothing else."""

import re
from contextlib import closing

import numpy as np
import pytest

from sim.iiod.pluto import VirtualPluto
from sim.iiod.server import Server
from sim.radio import SimRadio
from testbed import Bench, run_cycles
from testbed.bench.presets import preset
from testbed.devices.rig import open_rig
from testbed.experiments.doctor.bands import BANDS_HZ, check_carrier, other_carriers_hz
from testbed.experiments.doctor.examine import examine
from testbed.experiments.doctor.latency import time_board
from tests.seeds import seeds
from tests.testbed.experiments.test_calibrate import HOME_MADE, NO_TIMER, PANELS
from tests.testbed.experiments.test_doctor import lab_with

LINK = preset("room").changed({"topology": "link", "surface.rows": 4, "surface.columns": 4})
# What is planted, and for each check that must complain, what it must say.
PLANTED = {
    "bursts": (
        {"faults.burst_duty": 0.1, "faults.interference_hz": 2.4495e9},
        {"interference": r"bursts.* for (\d|1\d)\.\d%.* \+(1|2)\d dB over the pilots", "carrier": "= 24[0-37-8]"},
    ),
    "tone and compression": (
        {"faults.tones": [[530e3, 0]], "faults.compression_point_db": 5},
        {"interference": r"tone near 2450\.[01] MHz", "carrier": "nobody else", "amplifier": "compression"},
    ),
    "slow, wrong and dead elements": (
        {"faults.settle_us": 40, "faults.true_states": HOME_MADE, "faults.dead_elements": [[2, 3]]},
        {"settling": r"slow.* [34]\d\.\d \+/-", "states": "ris-testbed calibrate", "elements": r"element \[2, 3\] "},
    ),
    "panel": (PANELS | {"faults.stuck_columns": [3, 4]}, {"panels": "dead panel 2 "}),
    "no surface": ({"faults.surface_connected": False}, {"surface": "does not switch"}),
}


def complaints(findings):
    return [finding for finding in findings if finding.status in ("warning", "fault")]


def until(check, bench):
    with closing(examine(bench)) as findings:
        return next(finding for finding in findings if finding.check == check)


@pytest.mark.parametrize("seed", seeds())
@pytest.mark.parametrize("name", PLANTED)
def test_the_planted_cause_is_named_and_nothing_else(name, seed):
    changes, expected = PLANTED[name]
    findings = list(examine(LINK.changed(changes), seed))
    blamed = complaints(findings)
    assert sorted(finding.check for finding in blamed) == sorted(expected), blamed
    assert all(re.search(expected[finding.check], finding.message) for finding in blamed), blamed
    assert "relay" not in repr(findings)


@pytest.mark.parametrize(
    "changes",
    [{}, NO_TIMER | {"surface.rows": 2}, NO_TIMER | {"loop.readings": 24}],
    ids=["timer", "no timer", "few readings"],
)
@pytest.mark.parametrize("seed", seeds())
def test_with_no_surface_a_run_pushes_nothing_and_reports_no_rate(changes, seed):
    for line in run_cycles(LINK.changed(changes | {"faults.surface_connected": False}), 2, seed, charge_host=False):
        assert (line["status"], line["sum_bits_measured"], line["sum_bits_predicted"]) == ("failed", None, None)


def test_a_dc_spur_is_not_taken_for_the_signal():
    faint = LINK.changed({"radios.source.tx_gain_db": -60, "radios.destination.rx_gain_db": 40})
    quiet, spur = (until("level", faint.changed({"faults.dc_spur_dbfs": dbfs})) for dbfs in (-60, -10))
    assert spur.status == "ok"
    assert float(spur.message.split()[1]) == pytest.approx(float(quiet.message.split()[1]), abs=2)


def test_old_firmware_is_printed_and_so_are_the_drivers_cautions():
    wide = {"waveform.sample_rate_hz": 30.72e6}
    with lab_with() as lab, closing(Server(VirtualPluto(lab.world, "source", "old", old_firmware=True))) as old:
        bench = lab.bench.changed(wide | {"radios.source.uri": old.uri, "radios.source.serial": "old"})
        with closing(examine(bench)) as findings:
            own = (finding for finding in findings if finding.subject == "source")
            described, caution = next(own), next(own)
    assert "firmware v0.29" in described.message
    assert caution.status == "warning" and "the subcarriers span" in caution.message


def test_a_carrier_on_a_bands_edge_is_warned_of():
    (finding,) = check_carrier(Bench().waveform)
    assert "edge at 2400 MHz" in finding.message and "multiple of 40 MHz" in finding.message
    advised = Bench().changed({"waveform.carrier_hz": float(finding.message.split()[-1])})
    assert not list(check_carrier(advised.waveform))


@pytest.mark.parametrize("rate_hz", [1e6, 4e6, 20e6])
@pytest.mark.parametrize(("low_hz", "high_hz"), BANDS_HZ)
def test_other_carriers_keep_the_signal_in_the_same_band(low_hz, high_hz, rate_hz):
    bench = Bench().changed({"waveform.carrier_hz": (low_hz + high_hz) / 2, "waveform.sample_rate_hz": rate_hz})
    half_hz, others_hz = rate_hz * 26 / 64, other_carriers_hz(bench.waveform)
    assert others_hz and all(low_hz + half_hz < hz < high_hz - half_hz and hz % 40e6 for hz in others_hz)


def test_captures_of_zeros_are_a_fault_of_the_receiver(monkeypatch):
    monkeypatch.setattr(SimRadio, "capture", lambda self, count: lambda: np.zeros(count, np.complex64))
    (finding,) = complaints(examine(LINK))
    assert (finding.status, finding.check) == ("fault", "level") and "not a working receiver" in finding.message


@pytest.mark.parametrize(("timer_ms", "status"), [(16, "warning"), (1, "ok")])
def test_an_ftdis_timer_is_found_at_every_phase(timer_ms, status):
    bench = LINK.changed({"faults.bridge_timer_ms": timer_ms})
    with open_rig(bench, 0, False) as rig:
        clock, patterns = rig.devices.clock, rig.surface.random_patterns(8, np.random.default_rng(0))
        for phase in range(32):
            clock.sleep(-clock.now_s() % 0.016 + phase * 0.016 / 32)
            assert [finding.status for finding in time_board(bench, rig.devices.board, patterns, clock)] == [status]
