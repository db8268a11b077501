"""`calibrate` finds what the simulator planted, and its file serves the loop as it is."""

import json
import math

import numpy as np
import pytest

from controller import InputError
from controller.estimation.surface.state_table import aligned, as_reflections, mismatch_loss_db
from testbed import load_bench, run_cycles
from testbed.bench.presets import preset
from testbed.bench.template import write_bench
from testbed.devices.surface import load_surface
from testbed.experiments.calibrate.calibration import calibrate_bench, without_unreadable
from testbed.views import calibration as view
from tests.seeds import seeds
from tests.testbed.experiments.loop.benches import loss_db

HOME_MADE = [[-0.5, 0], [-2, 215], [-5, 60], [-3, 150]]
STILL = preset("room").changed({"scene.coherence_ms": math.inf})
SMALL = STILL.changed({"topology": "link", "surface.rows": 4, "surface.columns": 4})
NO_TIMER = {"surface.board": "text", "surface.text.boot_ms": 0, "loop.deadline_ms": 60_000}
PANELS = {"surface.panels": [{"row": 1, "column": 1}, {"row": 1, "column": 3}], "loop.deadline_ms": 60_000}


def table(states):
    return np.array([10 ** (db / 20) * np.exp(1j * np.radians(degrees)) for db, degrees in states])


@pytest.mark.parametrize(
    ("bench", "cycles"), [(STILL, 3), (STILL.changed(NO_TIMER | {"topology": "link"}), 1)], ids=["timer", "no timer"]
)
def test_a_home_made_surface_is_warned_of_and_then_loses_little(bench, cycles, tmp_path):
    bench, losses_db = bench.changed({"faults.true_states": HOME_MADE}), []
    for seed in seeds():
        assert "`ris-testbed calibrate`" in run_cycles(bench, cycles, seed, charge_host=False)[-1]["note"]
        view.write_table(calibrate_bench(bench, seed), bench, tmp_path / "states.csv")
        calibrated = bench.changed({"surface.calibration": str(tmp_path / "states.csv")})
        lines = run_cycles(calibrated, cycles, seed, charge_host=False)
        assert {(line["status"], line["note"]) for line in lines} == {("ok", "")}
        losses_db.append(loss_db(lines))
    print(f"after calibrate: mean loss {np.mean(losses_db):.2f} dB, worst {max(losses_db):.2f} dB")
    assert max(losses_db) < 0.5


def test_the_errors_are_as_large_as_the_uncertainties_say():
    """With identical elements, so that the planted table is the truth. Two figures are fixed by convention."""
    planted = {"faults.true_states": HOME_MADE, "faults.state_error_deg": 0, "faults.settle_us": 40}
    scores, settling = [], []
    for seed in seeds():
        found = calibrate_bench(SMALL.changed(planted), seed)
        ratios, (db_std, degrees_std) = found.reflections / as_reflections(table(HOME_MADE)), found.deviations
        scores += [*20 * np.log10(np.abs(ratios[:3])) / db_std[:3], *np.angle(ratios[1:], deg=True) / degrees_std[1:]]
        # Each element takes 32 or 48 us, so the mean of sixteen is itself uncertain by 2 us.
        settling.append((found.settling.time_constant_s - 40e-6) / np.hypot(found.settling.uncertainty_s, 2e-6))
    for name, own in (("states", np.abs(scores)), ("time constant", np.abs(settling))):
        print(f"{name}: errors of {np.mean(own**2) ** 0.5:.2f} deviations rms, {np.mean(own < 2):.0%} within two")
        assert np.mean(own**2) < 2.5**2
    assert np.mean(np.square(scores)) > 0.2**2


def test_three_bits_and_not_their_mirror_image():
    states = [[-0.5, 0], [-1, 30], [-2, 300], [-4, 95], [-6, 170], [-3, 215], [-1.5, 250], [-1, 60]]
    found = calibrate_bench(SMALL.changed({"surface.bits": 3, "faults.true_states": states}))
    np.testing.assert_allclose(aligned(found.reflections, table(states)), table(states), atol=0.06)
    assert mismatch_loss_db(found.reflections, table(states)) < 0.05


def test_one_bit_elements_that_are_dead_or_take_milliseconds():
    bench = SMALL.changed(NO_TIMER | {"surface.bits": 1, "faults.settle_us": 5000, "faults.dead_elements": [[2, 3]]})
    report = view.report(calibrate_bench(bench), bench)
    assert report["dead"] == [[2, 3]]
    assert 0 <= report["extra_settle_ms"] - 10 <= 2 * report["extra_settle_resolution_ms"]
    assert all(row["origin"].startswith("not measured") for row in report["states"])


def test_the_command_writes_the_file_that_the_bench_names_and_a_refusal_keeps_it(cli, tmp_path):
    write_bench(SMALL.changed({"faults.true_states": HOME_MADE, "surface.calibration": "s.csv"}), tmp_path / "b.toml")
    report = json.loads(cli("calibrate", "b.toml", "--out", "s.csv", "--seed", 2, "--json").stdout)
    assert report["uncalibrated_loss_db"] > 9
    bench = load_bench(tmp_path / "b.toml")
    assert without_unreadable(bench, tmp_path / "s.csv") is bench
    assert mismatch_loss_db(load_surface(bench.surface, bench.waveform.carrier_hz).table, table(HOME_MADE)) < 0.05
    before = {name: (tmp_path / name).read_bytes() for name in ("s.csv", "s.png")}
    assert before["s.png"].startswith(b"\x89PNG")
    refusal = cli("calibrate", "b.toml", "--out", "s.csv", "--set", "faults.surface_connected=false", status=1)
    assert "too faint" in refusal.stderr and "aim the antennas" in refusal.stderr and not refusal.stdout
    assert before == {name: (tmp_path / name).read_bytes() for name in before}


@pytest.mark.parametrize(("mine", "out"), [("s.csv", "s.csv"), ("s.png", "s.csv"), ("x", "no/s.csv"), ("x", "s.png")])
def test_other_files_are_not_replaced(tmp_path, mine, out):
    (tmp_path / mine).write_text("state,magnitude_db,phase_deg")
    with pytest.raises(InputError, match="--force" if mine != "x" else "must name a CSV file"):
        view.check_writable(tmp_path / out, force=False)


def test_a_file_of_this_release_opens(tmp_path):
    (tmp_path / "s.csv").write_text(
        "frequency_hz,state,magnitude_db,phase_deg,magnitude_std_db,phase_std_deg,origin\n"
        "2449500000.0,0,0.0,0.0,,,not measured: two states need no calibration\n"
        "2449500000.0,1,-6.021,90.0,0.043,1.327,measured over the air\n"
    )
    bench = SMALL.changed({"surface.bits": 1, "surface.calibration": str(tmp_path / "s.csv")})
    np.testing.assert_allclose(load_surface(bench.surface, 2.4495e9).table, [1, 0.5j], atol=1e-3)
