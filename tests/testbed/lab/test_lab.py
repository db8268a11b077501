"""`open_lab`, as a user's script meets it."""

import signal
import subprocess
import sys

import numpy as np
import pytest

from controller import InputError, solve
from controller.rate import snrs
from sim.frontend import MUTED_DB
from testbed import open_lab
from testbed.experiments.scorer import Scorer
from tests.testbed.experiments.loop.benches import STILL, db
from tests.testbed.opened import opened

LINK = STILL.changed({"topology": "link"})


@pytest.fixture(scope="module")
def lab():
    with open_lab(STILL.changed({"surface.dead": [[1, 2]]}), charge_host=False) as lab:
        yield lab


@pytest.mark.parametrize("bench", [STILL, LINK, STILL.changed({"solver.case": 2})], ids=["relay", "link", "case 2"])
def test_sounding_and_applying_gains_what_was_predicted(bench):
    rng = np.random.default_rng(0)
    with open_lab(bench, seed=1, charge_host=False) as lab:
        random_bits = []
        for _ in range(8):
            lab.show(rng.integers(4, size=lab.shape))
            random_bits.append(lab.measure().sum_bits)
        solution = solve(lab.sound(), case=bench.solver.case, state_table=lab.state_table)
        lab.apply(solution)
        reading = lab.measure()
    assert list(reading.snr_db) == (["link"] if bench is LINK else ["relay", "forward", "overheard"])
    assert db(reading.sum_bits - np.mean(random_bits)) > 12
    assert abs(db(reading.sum_bits - solution.sum_bits)) < 0.5


def test_each_link_is_heard_under_its_own_slots_pattern_even_after_a_sounding():
    patterns = np.random.default_rng(0).integers(4, size=(2, 8, 8))
    with opened(STILL) as (lab, parts, rig):
        links = Scorer(rig.world, parts.settings).true_links(0)
        for shown, put in ((patterns, lab.apply), (patterns[1], lab.show)):
            put(shown)
            lab.sound()
            reflections = rig.world.panel.reflect(np.broadcast_to(shown, patterns.shape).reshape(2, -1))
            measured = 10 ** (np.array(list(lab.measure().snr_db.values())) / 10)
            np.testing.assert_allclose(measured**0.5, snrs(links, reflections, 2) ** 0.5, atol=0.6, rtol=0.06)


def test_one_link_can_be_measured_alone(lab):
    reading = lab.measure("forward")
    assert (list(reading.snr_db), reading.sum_bits, len(reading.times_s)) == (["forward"], None, 1)


def test_channels_have_a_column_for_each_element_however_they_were_grouped(lab):
    channels = lab.sound()
    assert channels.h_sir.shape == (48, 64)
    assert not channels.h_sir[:, 1].any()
    with open_lab(LINK.changed({"loop.groups": 16})) as grouped:
        columns = grouped.sound().h_sir
    assert (columns.shape, np.unique(columns, axis=1).shape) == ((48, 64), (48, 16))


def test_a_solution_for_fewer_bits_is_put_into_the_boards_states(lab):
    solution = solve(lab.sound(), bits=1)
    lab.apply(solution)
    assert abs(db(lab.measure().sum_bits - solution.sum_bits)) < 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lab: lab.show(np.zeros((8, 7))), r"shape \(8, 7\); it must be \(8, 8\) or \(64,\)"),
        (lambda lab: lab.show(np.zeros((2, 64))), "`apply` takes"),
        (lambda lab: lab.show([[0], [0, 1]]), "different lengths"),
        (lambda lab: lab.show(np.full(64, 4)), "from 0 to 3"),
        (lambda lab: lab.show(np.full(64, np.pi / 2)), "not phases"),
        (lambda lab: lab.show(np.full(64, np.nan)), "whole numbers"),
        (lambda lab: lab.show(np.full(64, 1j)), "reflections"),
        (lambda lab: lab.apply(np.zeros(64)), r"it must be \(2, 8, 8\)"),
        (lambda lab: lab.apply(np.zeros((2, 64)), np.zeros(48)), "each subcarrier"),
        (lambda lab: lab.apply(solve(lab.sound())), "state_table=lab.state_table"),
        (lambda lab: lab.measure("link"), "choose from relay, forward, overheard"),
        (lambda lab: open_lab("bench.toml").__enter__(), "load_bench"),
    ],
)
def test_a_mistake_is_named(lab, call, message):
    with pytest.raises(InputError, match=message):
        call(lab)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_mutes_the_radios_and_closes_the_lab(error):
    with pytest.raises(error), opened(STILL) as (lab, _, rig):
        rig.devices.radios["relay"].transmit(np.ones(2))
        raise error
    assert {radio.tx_gain_db for radio in rig.world.radios.values()} == {MUTED_DB}
    for call in (lab.measure, lab.sound, lambda: lab.show(np.zeros(64)), lambda: lab.apply(np.zeros((2, 64)))):
        with pytest.raises(InputError, match="closed"):
            call()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_sigterm_unwinds_a_script():
    script = """
import os, signal, time
from testbed import load_bench, open_lab
try:
    with open_lab(load_bench()):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(60)
finally:
    print("unwound")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (128 + signal.SIGTERM, "unwound\n", "")


def test_a_readings_response_is_the_true_channel_up_to_a_phase_and_a_delay():
    pattern = np.random.default_rng(0).integers(4, size=64)
    with opened(STILL.changed({"radios.source.tx_gain_db": -10})) as (lab, parts, rig):
        links = Scorer(rig.world, parts.settings).true_links(0)[0]
        lab.show(pattern)
        ratio = lab.measure("relay").response["relay"] / (links @ np.append(rig.world.panel.reflect(pattern[None]), 1))
        delays = np.exp(2j * np.pi * np.outer(np.arange(0, 64, 0.02), parts.settings.waveform.bins) / 64)
    assert np.abs(delays @ ratio).max() / 48 == pytest.approx(1, abs=0.07)


def test_raw_samples_hold_the_pilot_or_what_was_sent_in_its_place():
    tone = 0.25 * np.exp(2j * np.pi * np.arange(256) / 8)
    with opened(STILL.changed({"faults.oscillators_ppm": (0, 0, 0)})) as (lab, _, rig):
        pilots, heard = lab.capture("relay", 2048), lab.capture("forward", 1024, tone)
        assert {radio.tx_gain_db for radio in rig.world.radios.values()} == {MUTED_DB}
        for count, send in (
            (1, None),
            (10**9, None),
            (64, 5 * tone),
            (64, tone[1:]),
            (64, "tone"),
            (64, np.nan * tone),
        ):
            with pytest.raises(InputError):
                lab.capture("relay", count, send)
    spectrum, is_sent = np.abs(np.fft.fft(pilots.reshape(-1, 64).mean(axis=0))), np.abs(np.fft.fft(lab.pilot)) > 0.1
    assert np.median(spectrum[is_sent]) > 10 * np.median(spectrum[~is_sent])
    assert np.abs(np.fft.fft(heard - heard.mean())).argmax() == 1024 // 8


def test_a_script_can_show_either_slots_pattern_and_close_the_lab():
    patterns = np.array([np.zeros(64, int), np.arange(64) % 4])
    with opened(STILL) as (lab, parts, _):
        lab.apply(patterns)
        shown = []
        parts.acquirer.board.select = shown.append
        lab.select(1)
        assert shown == [1]
        lab.close()
        with pytest.raises(InputError, match="closed"):
            lab.select(0)
