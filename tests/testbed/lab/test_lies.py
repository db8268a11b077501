"""Receivers and meters that return what is not so. Each lie must be cured, or named."""

import itertools

import numpy as np
import pytest

from controller import solve
from sim.radio import SimRadio
from testbed.experiments.calibrate.powers import reader
from testbed.experiments.doctor.surface import check_switching
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import stages_of
from testbed.experiments.run import open_loop
from testbed.lab.lab import Lab
from testbed.lab.parts import start_parts
from tests.testbed.experiments.loop.benches import STILL
from tests.testbed.lab.gear import BENCH, Gear, averaging, honest, late, refreshing, whole_db
from tests.testbed.opened import opened

SMALL = STILL.changed({"topology": "link", "surface.rows": 4, "surface.columns": 4})


def focus(lab):
    lab.apply(solve(lab.sound(), state_table=lab.state_table))
    return lab.measure()


def error_db(gear, reading):
    return abs(reading.snr_db["link"][0] - 90 - gear.power_dbm(gear.shown))


@pytest.mark.parametrize("meter", [late(1), late(5), averaging, refreshing(7e-3), refreshing(0.1)])
def test_a_meter_that_lags_is_waited_for(meter):
    gear = Gear(meter, direct=8)
    reading = focus(Lab(start_parts(gear.acquirer)))
    assert gear.loss_db < 0.5
    assert error_db(gear, reading) < 0.6
    assert "slow" in gear.warnings[0]


@pytest.mark.parametrize("meter", [honest, whole_db(0), whole_db(0.3), whole_db(2)])
def test_a_meter_that_does_not_lag_is_not_waited_for(meter):
    for seed, direct in itertools.product(range(10), (1, 30)):
        gear = Gear(meter, direct, seed)
        lag = gear.acquirer.learn_lag(BENCH.links[0], gear.rng)
        assert (lag.readings, lag.cured) == (0, True)


def test_a_lag_that_no_wait_cures_makes_every_reading_doubtful():
    gear, before = Gear(), [np.zeros(16, int)] * 2
    show = gear.show
    gear.show = lambda pattern: (before.append(pattern.copy()), show(pattern))
    gear.meter = lambda gear: gear.power_dbm(before[-2]) + gear.rng.normal(0, 0.05)
    assert "however long the wait" in Lab(start_parts(gear.acquirer)).measure().doubt


def test_a_meter_that_begins_to_lag_is_named_and_then_waited_for():
    gear = Gear(direct=8)
    lab = Lab(start_parts(gear.acquirer))
    best = solve(lab.sound(), state_table=lab.state_table)
    lab.show(1 - best.states[0])
    assert not lab.measure().doubtful
    gear.meter = late(1)
    lab.apply(best)
    reading = lab.measure()
    assert "earlier pattern" in reading.doubt
    assert error_db(gear, reading) < 0.3
    assert not focus(lab).doubtful
    assert gear.loss_db < 0.5


@pytest.mark.parametrize(("meter", "patterns"), [(honest, 2), (whole_db(0.3), 24)])
def test_a_meter_that_sticks_is_named(meter, patterns):
    gear = Gear(meter)
    lab = Lab(start_parts(gear.acquirer))
    assert not any(lab.measure().doubtful for _ in range(40))  # one pattern may well read the same each time
    gear.meter = lambda gear: -50.0
    for pattern in gear.rng.integers(2, size=(patterns, 16)):
        lab.show(pattern)
        reading = lab.measure()
    assert "same reading" in reading.doubt


def test_a_reading_that_is_repeated_now_and_then_is_taken_again():
    gear, said = Gear(), [0.0]
    lab = Lab(start_parts(gear.acquirer))

    def stuttering(gear):
        said.append(said[-1] if len(said) % 3 == 0 else honest(gear))
        return said[-1]

    gear.meter = stuttering
    patterns = gear.rng.integers(2, size=(20, 16))
    read_dbm = 10 * np.log10(lab.measure_each(patterns, "link")[:, 0]) - 90
    np.testing.assert_allclose(read_dbm, gear.power_dbm(patterns), atol=0.3)


@pytest.mark.parametrize("nothing", [None, float("nan")])
def test_a_missing_reading_is_asked_for_again_but_not_for_ever(nothing):
    gear = Gear(lambda gear: nothing if len(gear.true_dbm) % 10 == 0 else honest(gear), direct=8)
    lab = Lab(start_parts(gear.acquirer))
    assert error_db(gear, focus(lab)) < 0.3
    assert gear.loss_db < 0.5
    gear.meter = lambda gear: nothing
    with pytest.raises(OSError, match="must return one power"):
        lab.measure()


@pytest.mark.parametrize(
    ("meter", "direct"), [(whole_db(1), 20), (whole_db(1, late(1)), 1), (whole_db(1, late(1)), 15)]
)
def test_the_doctor_finds_no_fault_in_a_working_surface_behind_a_noisy_meter(meter, direct):
    for seed in range(2):
        gear, (link,) = Gear(meter, direct, seed), BENCH.links
        findings = list(check_switching(BENCH, gear.acquirer, {link: reader(gear.acquirer, link)}, gear.rng))
        assert [finding for finding in findings if finding.status == "fault"] == []
        assert len(gear.true_dbm) < 6000


def replaying(monkeypatch, is_old, change=lambda samples: samples):
    """Has every simulated radio return an earlier capture of the same length, whenever `is_old()`."""
    capture, earlier = SimRadio.capture, {}

    def lying(radio, count):
        samples = capture(radio, count)()
        if count in earlier and is_old():
            return lambda: change(earlier[count])
        earlier[count] = samples
        return lambda: samples

    monkeypatch.setattr(SimRadio, "capture", lying)


@pytest.mark.parametrize("change", [lambda samples: samples, lambda samples: np.roll(samples, 192)])
def test_a_receiver_that_repeats_old_samples_fails_its_cycles_by_name(monkeypatch, change):
    lines = []
    replaying(monkeypatch, lambda: len(lines) > 2, change)
    with open_loop(SMALL.changed({"loop.verify": "pilots"}), cycles=5, charge_host=False) as loop:
        loop.feed(lambda cycle: lines.append(cycle.line))
    assert [line["status"] for line in lines] == ["ok"] * 3 + ["failed"] * 2
    assert "returned before" in lines[-1]["note"]


def test_one_old_capture_is_taken_again(monkeypatch):
    patterns = np.random.default_rng(0).integers(4, size=(8, 16))
    with opened(SMALL) as (lab, _, _):
        true = lab.measure_each(patterns, "link").mean(axis=1)
        calls = itertools.count()
        replaying(monkeypatch, lambda: next(calls) % 2)
        np.testing.assert_allclose(lab.measure_each(patterns, "link").mean(axis=1), true, rtol=0.1, atol=0.3)


@pytest.mark.parametrize(
    ("changes", "sounding"),
    [({}, "sweep"), ({"loop.verify": "pilots"}, "sweep"), ({"faults.mutual_coupling": 0.15}, "around")],
)
def test_a_doubt_about_the_radios_reaches_the_line_however_it_is_verified(changes, sounding):
    with opened(STILL.changed({"topology": "link"} | changes)) as (_, parts, _):
        cycles = Loop(stages_of(parts), Solver(parts.settings, 0, False)).cycles(14)
        before = [next(cycles).line for _ in range(3)]
        parts.acquirer.radios.doubt = parts.acquirer.radios._offset_doubt = "the crystals are too far apart"
        *_, line, _ = (cycle.line for cycle in cycles)
    assert not any(line["doubtful"] for line in before)
    assert (line["sounding"], line["doubtful"], line["causes"]) == (sounding, True, ["suspect-reading"])
    assert line["note"] == "the crystals are too far apart"


def test_a_meter_that_begins_to_lag_makes_that_cycles_line_doubtful():
    gear = Gear(direct=8)
    parts = start_parts(gear.acquirer)
    cycles = Loop(stages_of(parts), Solver(parts.settings, 0, False)).cycles()
    assert not next(cycles).line["doubtful"]
    gear.meter = late(1)
    line = next(cycles).line
    assert line["doubtful"]
    assert "earlier pattern" in line["note"]
    assert not next(cycles).line["doubtful"]
