"""The lab and the loop under bursts, tones, a strong direct path and slow elements."""

from itertools import islice

import numpy as np
import pytest

from controller import InputError
from testbed import open_lab, run_cycles
from testbed.experiments.run import open_loop
from tests.testbed.experiments.loop.benches import STILL, loss_db
from tests.testbed.opened import opened

SMALL = STILL.changed({"surface.rows": 4, "surface.columns": 4, "scene.noise_dbm": -127})
TONE_HZ = 530e3


def run(changes, cycles=4, seed=0, bench=STILL):
    return run_cycles(bench.changed(changes), cycles, seed, charge_host=False)


@pytest.mark.parametrize(("duty", "seed"), [(0.1, 0), (0.3, 1), (0.3, 2)])
def test_bursts_cost_no_cycle(duty, seed):
    lines = run({"faults.burst_duty": duty}, 8, seed)
    assert {line["status"] for line in lines} == {"ok"}
    assert loss_db(lines) < 0.3


@pytest.mark.parametrize("duty", [0.1, 0.3])
def test_the_reported_loss_is_near_the_duty(duty):
    lines = run({"faults.burst_duty": duty, "faults.burst_us": (100, 200)}, 6)  # many bursts, so that the mean is sure
    assert 0.7 * duty < np.mean([line["lost_to_interference"] for line in lines]) < 1.7 * duty


def test_clean_air_loses_nothing_and_is_captured_once():
    with open_loop(STILL.changed({"faults.radio_stall_share": 0}), charge_host=False) as loop:
        for cycle in islice(loop, 4):
            assert (cycle.lost_to_interference, len(cycle.captures)) == (0, 2)
            assert cycle.captures[0].dwell_s == pytest.approx(40e-6)


def readings(changes, count):
    """The relay link's SNRs in dB under one pattern, at a fixed gain, with no carrier offset."""
    fixed = {"radios.relay.rx_gain_db": 56, "faults.oscillators_ppm": (0, 0, 0), "scene.direct_loss_db": 24}
    with opened(SMALL.changed(fixed | changes)) as (lab, parts, _):
        return np.array([lab.measure("relay").snr_db["relay"] for _ in range(count)]), parts.settings.waveform


def test_readings_amid_bursts_that_clip_are_those_of_clean_air():
    (clean, _), (hit, _) = readings({}, 4), readings({"faults.burst_duty": 0.3, "faults.burst_db": 40}, 20)
    np.testing.assert_allclose(hit.mean(axis=1), clean.mean(), atol=0.4)


def test_a_tone_lowers_only_the_sinr_of_the_subcarriers_beside_it():
    (clean, waveform), (hit, _) = readings({}, 4), readings({"faults.tones": [[TONE_HZ, 0]]}, 4)
    beside = np.abs(waveform.bins * 62.5e3 - TONE_HZ) < 62.5e3
    np.testing.assert_allclose(hit.mean(axis=0)[~beside], clean.mean(axis=0)[~beside], atol=0.6)
    assert hit[:, beside].max() < 0


def test_bursts_that_clip_do_not_turn_the_gain_down():
    gains_db = []
    for changes in ({}, {"faults.burst_duty": 0.3, "faults.burst_db": 40}):
        with opened(SMALL.changed(changes)) as (lab, parts, _):
            assert not any(lab.measure("relay").clipped for _ in range(10))
            gains_db.append(parts.acquirer.radios.receivers["relay"].gain_db)
    assert gains_db[1] == pytest.approx(gains_db[0], abs=4)


def test_the_first_noise_floor_is_not_taken_from_inside_a_burst():
    long_bursts = {"faults.burst_duty": 0.5, "faults.burst_us": (3000, 5000), "radios.relay.rx_gain_db": 56}
    floors = []
    for seed in range(8):
        with opened(SMALL.changed(long_bursts), seed) as (_, parts, _):
            floors.append(parts.acquirer.radios.receivers["relay"].noise.power)
    assert max(floors) < 1.5 * min(floors)


@pytest.mark.parametrize("changes", [{"faults.burst_duty": 0.3}, {"faults.tones": [[TONE_HZ, 0]]}])
def test_the_payload_arrives(changes):
    with open_loop(STILL.changed(changes), charge_host=False, payload="16qam") as loop:
        payloads = [cycle.payload for cycle in islice(loop, 3)]
    assert max(payload["frame_errors"] for payload in payloads) <= 2
    assert any(payload["symbols_repeated"] for payload in payloads) == ("faults.burst_duty" in changes)


@pytest.mark.parametrize("sounding", ["sweep", "stepped"])
@pytest.mark.parametrize("ppm", [(0, 0, 0), (20, -20, 5)])
def test_a_strong_direct_path_gets_no_sounding_rejected(sounding, ppm):
    changes = {"scene.direct_loss_db": 10, "surface.bits": 1, "faults.oscillators_ppm": ppm}
    lines = run(changes | {"loop.sounding": sounding, "loop.deadline_ms": 5e3}, 2, bench=SMALL)
    assert {line["status"] for line in lines} == {"ok"}
    assert loss_db(lines) < 0.1


@pytest.mark.parametrize("settle_us", [15, 40, 150])
def test_the_guard_follows_the_measured_time_constant(settle_us):
    with opened(SMALL.changed({"faults.settle_us": settle_us})) as (_, parts, _):
        assert parts.found.settling.time_constant_s * 1e6 == pytest.approx(settle_us, rel=0.25)
        assert parts.sounder.planner.plan.settle_s * 1e6 == pytest.approx(3 * settle_us, rel=0.25)


def test_slow_elements_lose_little_with_no_key_set():
    lines = run({"faults.settle_us": 40}, 2)
    assert [(line["status"], line["sounding"]) for line in lines] == [("ok", "sweep")] * 2
    assert loss_db(lines) < 0.3


def test_settle_ms_is_the_least_guard_and_only_a_long_one_ends_sweeps():
    for settle_ms, sounding in ((0.2, "sweep"), (5, "stepped")):
        with opened(SMALL.changed({"surface.settle_ms": settle_ms})) as (_, parts, _):
            assert parts.sounder.planner.plan.sounding == sounding
            assert parts.sounder.planner.plan.settle_s == pytest.approx(0.2e-3 * (sounding == "sweep"))
    with pytest.raises(InputError, match="too slow for a sweep"):
        run({"surface.settle_ms": 5, "loop.sounding": "sweep"}, bench=SMALL)


@pytest.mark.parametrize("changes", [{}, {"faults.burst_duty": 0.2}, {"loop.sounding": "stepped"}])
def test_with_no_surface_on_the_air_nothing_is_pushed_or_claimed(changes):
    for line in run({"faults.surface_connected": False, "topology": "link"} | changes, 3, bench=SMALL):
        assert (line["status"], line["sum_bits_measured"], line["sum_bits_baseline"]) == ("failed", None, None)


def test_measure_each_agrees_with_show_and_measure():
    with open_lab(SMALL.changed({"radios.relay.rx_gain_db": 56}), charge_host=False) as lab:
        patterns = np.random.default_rng(0).integers(4, size=(3, 4, 4))
        for pattern, snr in zip(patterns, lab.measure_each(patterns, "relay"), strict=True):
            lab.show(pattern)
            np.testing.assert_allclose(snr**0.5, 10 ** (lab.measure("relay").snr_db["relay"] / 20), atol=0.9)
