import json
import subprocess
import sys

import numpy as np
import pytest

from controller import InputError, solve
from firmware_iface.walsh_sweep import played_patterns
from testbed import open_lab
from testbed.bench.presets import preset
from testbed.devices.surface import load_surface
from testbed.experiments.scan.codebooks import Codebook, hadamard_codebook, random_codebook
from testbed.experiments.scan.scan import scan
from testbed.experiments.scan.steering import Place, parse_angles, steering_codebook
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.acquire.timed_list import batches
from testbed.lab.patterns import links_named
from testbed.records.scan_record import ScanLine, open_scan
from testbed.views.beam_map import beam_map
from testbed.views.scan_summary import ScanSummary
from tests.testbed.experiments.loop.benches import STILL

LINK = STILL.changed({"topology": "link"})
SMALL = preset("small").changed({"topology": "link"})


def surface_of(bench):
    return load_surface(bench.surface, bench.waveform.carrier_hz)


def patterns_of(*arguments, **options):
    return [line for line in scan(*arguments, charge_host=False, **options) if not line.reference]


@pytest.mark.parametrize(
    ("bench", "count", "how"),
    [
        (LINK, 1000, "sweep"),
        (STILL.changed({"surface.wiring": "column-major serpentine", "surface.dead": [[1, 2]]}), 40, "sweep"),
        (STILL.changed({"surface.board": "text"}), 25, "stepped"),
        (preset("power-meter").changed({"surface.rows": 4, "surface.columns": 8}), 25, "stepped"),
    ],
    ids=["timed link", "timed relay", "stepped relay", "instrument"],
)
def test_a_planted_pattern_comes_back_in_its_place_as_show_and_measure_read_it(bench, count, how):
    book, places = random_codebook(surface_of(bench), count, 1), (count - 3, 11)
    with open_lab(bench, 1, charge_host=False) as lab:
        good = solve(lab.sound(), state_table=lab.state_table).states
        book.states[list(places[: len(good)])] = good
    with open_lab(bench, 1, charge_host=False) as lab:
        readings = [(lab.show(pattern), lab.measure())[1] for pattern in book.states[:10]]
    lines = patterns_of(bench, book, 1)
    assert [line.pattern for line in lines] == list(range(count))
    for hop in bench.links:
        assert np.argmax([line.mean_snr_db(hop.name) for line in lines]) == places[hop.slot]
        assert np.mean([line.measured_by[hop.name] == how for line in lines]) > 0.9
        for line, reading in zip(lines, readings, strict=False):
            assert line.mean_snr_db(hop.name) == pytest.approx(
                10 * np.log10(np.mean(10 ** (reading.snr_db[hop.name] / 10))), abs=1.2
            )
    assert count < 1000 or max(line.time_s for line in lines) < 2


@pytest.mark.parametrize("seed", range(3))
def test_every_pattern_of_a_batch_is_one_that_the_board_plays(seed):
    rng = np.random.default_rng(seed)
    patterns = rng.integers(4, size=(12, 3))[rng.integers(12, size=60)]
    found = list(batches(patterns, 3, lambda: rng.integers(4, size=3)))
    assert [index for batch in found for index in batch.members] == list(range(60))
    for batch in found:
        assert (patterns[batch.members, None] == played_patterns(batch.planes)).all(axis=2).any(axis=1).all()


def test_captures_that_start_late_are_never_read_as_a_sweep():
    book = random_codebook(surface_of(LINK), 70, 0)
    calm = patterns_of(LINK.changed({"loop.sounding": "stepped"}), book)
    stalling = patterns_of(LINK.changed({"faults.radio_stall_share": 0.3}), book)
    assert max(abs(a.mean_snr_db("link") - b.mean_snr_db("link")) for a, b in zip(calm, stalling, strict=True)) < 1


def test_hadamard_patterns_are_orthogonal_to_each_other_and_to_the_direct_path():
    surface = surface_of(SMALL.changed({"surface.dead": [[2, 2]]}))
    reflections = surface.table[hadamard_codebook(surface, None, 0).states][:, ~surface.dead]
    design = np.column_stack([reflections, np.ones(16)])
    np.testing.assert_allclose(design.conj().T @ design, 16 * np.eye(16), atol=1e-9)


@pytest.mark.parametrize(("source_y", "azimuth_deg"), [(-1.7, 25), (1.7, -25)])
def test_the_beam_map_peaks_at_the_receiver_from_either_side_of_the_room(source_y, azimuth_deg):
    """Facing the surface from negative y, x grows to the right. The receiver is 25 degrees along x, and 10 up."""
    way = np.array([np.sin(np.radians(25)), np.sign(source_y) * np.cos(np.radians(25)), np.tan(np.radians(10))])
    places = {"scene.source_m": (-1.0, source_y, 1.0), "scene.destination_m": tuple(3 * way + (0, 0, 1.2))}
    bench = LINK.changed({"scene.preset": "room", **places})
    book = steering_codebook(bench, surface_of(bench), "source", range(-35, 36, 5), range(-10, 21, 5))
    summary = ScanSummary(len(book.states), ["link"])
    for line in patterns_of(bench, book):
        summary.add(line)
    assert summary.beam_maps()["link"].peak == pytest.approx((azimuth_deg, 10), abs=5)


@pytest.mark.parametrize("direct", [0, 10])
def test_a_direct_path_that_drifts_by_more_than_the_beam_does_not_move_the_peak(direct):
    lines = []
    for index, (row, column, phase) in enumerate(np.ndindex(9, 25, 4)):
        field = (
            direct * (1 + 0.3 * np.cos(index / 200)) + np.sinc((column - 17) / 3) * np.sinc((row - 5) / 3) * 1j**phase
        )
        fields = {"azimuth_deg": column, "elevation_deg": row, "snr_db": {"link": [20 * np.log10(abs(field) + 1e-9)]}}
        lines.append(ScanLine(pattern=index, time_s=0, times="modelled", measured_by={}, **fields))
    beam = beam_map(lines[:-1], "link")
    assert beam.peak == (17, 5)
    assert beam.beam_db[5, 17] == pytest.approx(0, abs=1.5)
    assert np.isnan(beam.snr_db[-1, -1])


def test_a_near_place_has_the_true_distances_and_a_far_one_their_limit():
    elements = np.array([[-0.05, 0.05, 0], [0.05, 0.05, 0], [-0.05, -0.05, 0], [0.05, -0.05, 0]])  # right, up, out
    point = 0.5 * np.array([0.5 * np.cos(0.2), np.sin(0.2), 0.75**0.5 * np.cos(0.2)])
    paths = [Place(30, np.degrees(0.2), range_m).paths_m((2, 2), 0.1) for range_m in (0.5, 1e5, np.inf)]
    np.testing.assert_allclose(paths[0], np.linalg.norm(elements - point, axis=1) - 0.5)
    np.testing.assert_allclose(paths[1], paths[2], atol=1e-6)


def test_angles_include_both_ends():
    assert parse_angles("--azimuth", "-0.3:0.3:0.1") == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    for text in ("0:10", "10:0:5", "0:10:0", "0:nan:1", "left"):
        with pytest.raises(InputError, match="FIRST:LAST:STEP"):
            parse_angles("--azimuth", text)


def test_a_killed_scan_resumes_with_each_pattern_once(cli, tmp_path):
    cli("init", "bench.toml", "--preset", "small")
    arguments = ["scan", "bench.toml", "--codebook", "random", "--count", "600", "--out", "out", "--json"]
    command = [sys.executable, "-m", "testbed", *arguments]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        first = [json.loads(process.stdout.readline()) for _ in range(30)]
        process.kill()  # it cannot have finished: its lines are more than a pipe holds
    with (tmp_path / "out/scan.jsonl").open("ab") as file:
        file.write(b'{"pattern":12,"refer')
    lines = [json.loads(text) for text in cli(*arguments).stdout.splitlines()]
    assert [line["pattern"] for line in lines] == list(range(600))
    assert lines[:30] == first and lines[-1]["part"] == 1
    with np.load(tmp_path / "out/scan.npz") as arrays:
        np.testing.assert_array_equal(arrays["states"], [line["states"] for line in lines])
        np.testing.assert_array_equal(arrays["forward_snr_db"], [line["snr_db"]["forward"] for line in lines])
    assert (tmp_path / "out/drift.png").stat().st_size > 10_000


def test_a_lost_device_is_tried_again_and_then_ends_the_scan_with_its_record_whole(tmp_path, monkeypatch):
    bench, measure, calls = SMALL.changed({"loop.sounding": "stepped"}), Acquirer.measure, iter(range(1000))
    book = random_codebook(surface_of(bench), 30, 0)

    def failing(*arguments, **options):
        if (call := next(calls)) == 5 or call >= 12:
            raise OSError("the cable is out")
        return measure(*arguments, **options)

    monkeypatch.setattr(Acquirer, "measure", failing)
    with pytest.raises(OSError, match="cable"):
        patterns_of(bench, book, out=tmp_path)
    assert [line.pattern for line in open_scan(tmp_path).lines() if not line.reference] == list(range(9))
    monkeypatch.undo()
    assert [line.pattern for line in patterns_of(bench, book, out=tmp_path)] == list(range(30))


def test_a_record_refuses_any_other_scan_and_a_second_writer(tmp_path):
    book = random_codebook(surface_of(SMALL), 8, 0)
    running = scan(SMALL, book, out=tmp_path)
    next(running)
    with pytest.raises(InputError, match="another scan is writing"):
        patterns_of(SMALL, book, out=tmp_path)
    list(running)
    before = (tmp_path / "scan.jsonl").read_bytes()
    for bench, codebook, seed, message in [
        (SMALL, Codebook(book.states[::-1], "mine"), 0, "other patterns"),
        (SMALL, book, 1, "--seed 0"),
        (SMALL.changed({"radios.source.tx_gain_db": -30}), book, 0, "radios.source.tx_gain_db = -20"),
    ]:
        with pytest.raises(InputError, match=message):
            patterns_of(bench, codebook, seed, out=tmp_path)
    assert len(patterns_of(SMALL, book, out=tmp_path)) == 8
    assert (tmp_path / "scan.jsonl").read_bytes() == before
    with pytest.raises(InputError, match="no link 'relay'"):
        links_named(SMALL.all_links, ["relay"])


@pytest.mark.parametrize(
    ("setting", "doubted"), [("faults.surface_connected=false", True), ("scene.coherence_ms=inf", False)]
)
def test_a_lead_that_drift_explains_is_not_passed_off_as_a_gain(cli, setting, doubted):
    done = cli("scan", "--codebook", "random", "--set", "topology=link", "--set", setting, "--repeatable")
    assert ("drift alone may explain" in done.stdout) == doubted
