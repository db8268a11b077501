import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from controller import InputError, solve
from controller.rate import db_per_subcarrier
from testbed import open_lab, read_channels
from testbed.bench.presets import preset
from testbed.channel_files.pattern_lists import read_codebook
from testbed.channel_files.scan_export import export_scan
from testbed.devices.surface import Surface, load_surface
from testbed.experiments.scan.codebooks import Codebook, hadamard_codebook, random_codebook
from testbed.experiments.scan.scan import scan
from testbed.records.scan_record import open_scan

SURFACE = Surface((2, 3), np.array([1, -1]), np.zeros(6, bool))
GRIDS = np.random.default_rng(0).integers(2, size=(11, 2, 3))
SMALL = preset("small")
SAMPLE = Path(__file__).parents[1] / "records/scan_v1"


def cells(grids):
    array = np.empty(len(grids), object)
    array[:] = list(grids)
    return array


@pytest.mark.parametrize(
    ("name", "variables"),
    [
        ("a.npz", {"states": GRIDS, "notes": np.arange(3)}),
        ("a.npz", {"arr_0": GRIDS.astype(bool)}),
        ("a.npz", {"states": GRIDS.reshape(11, 6).astype(float)}),
        ("a.mat", {"states": GRIDS}),
        ("a.mat", {"States": np.moveaxis(GRIDS, 0, -1).astype(bool), "fc": 1.0}),
        ("a.mat", {"book": {"states": cells(GRIDS)}}),
    ],
)
def test_arrays_read_alike_however_they_were_saved(tmp_path, name, variables):
    path = tmp_path / name
    savemat(path, variables) if name.endswith("mat") else np.savez(path, **variables)
    np.testing.assert_array_equal(read_codebook(path, SURFACE).states, GRIDS.reshape(11, 6))


def test_a_matlab_cube_needs_its_axis_named(tmp_path):
    surface, cube = Surface((2, 2), SURFACE.table, np.zeros(4, bool)), np.array([[[0, 1], [1, 1]], [[0, 0], [0, 1]]])
    savemat(tmp_path / "a.mat", {"states": cube})
    with pytest.raises(InputError, match="--pattern-axis"):
        read_codebook(tmp_path / "a.mat", surface)
    assert read_codebook(tmp_path / "a.mat", surface, "last").states.tolist() == [[0, 1, 0, 0], [1, 1, 0, 1]]


def test_grids_come_in_the_order_of_their_numbers(tmp_path):
    for number, grid in enumerate(GRIDS):
        np.savetxt(tmp_path / f"beam{number}.csv", grid, "%d", ";", encoding="utf-16")
    (tmp_path / "._beam0.csv").write_bytes(b"\0\5")
    book = read_codebook(tmp_path, SURFACE)
    np.testing.assert_array_equal(book.states, GRIDS.reshape(11, 6))
    assert book.labels["name"][10] == "beam10.csv"


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"states": 2 * GRIDS - 1}, "holds -1 in row"),
        ({"states": GRIDS * np.nan}, "pattern 0 .* holds nan"),
        ({"states": GRIDS * 1j}, "complex"),
        ({"states": GRIDS.transpose(0, 2, 1)}, r"must be \(patterns, 2, 3\)"),
        ({"states": GRIDS[:0]}, "empty"),
        ({"states": 1}, "has shape"),
        ({"states": cells(GRIDS)}, "object array"),
        ({"a": GRIDS, "b": GRIDS}, "no variable states"),
    ],
)
def test_a_bad_array_is_named(tmp_path, variables, message):
    np.savez(tmp_path / "a.npz", **variables)
    with pytest.raises(InputError, match=f"a.npz: .*{message}"):
        read_codebook(tmp_path / "a.npz", SURFACE)


def test_a_record_of_version_1_opens_and_exports(tmp_path):
    record = open_scan(shutil.copytree(SAMPLE, tmp_path / "scan"))
    export_scan(record)
    lines = [line for line in record.lines() if not line.reference]
    assert [line.name for line in lines] == ["=1.csv", "b.csv"]
    assert record.states().tolist() == [[0, 1, 2, 3], [3, 3, 0, 1]]
    matlab = loadmat(record.folder / "scan.mat")
    assert matlab["link_snr_db"].tolist() == [line.snr_db["link"] for line in lines]
    assert matlab["reference_link_snr_db"].shape == (2, 4)
    with (record.folder / "scan.csv").open() as file:
        row = next(csv.DictReader(file))
    assert (row["name"], row["state_r2_c1"], float(row["link_snr_db_3"])) == (
        "'=1.csv",
        "2",
        lines[0].snr_db["link"][3],
    )
    surface = Surface((2, 2), np.ones(4), np.zeros(4, bool))
    for name in ("", "scan.mat", "scan.npz"):
        np.testing.assert_array_equal(read_codebook(record.folder / name, surface).states, record.states())


def test_a_damaged_or_newer_record_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "scan")
    lines = (folder / "scan.jsonl").read_text().splitlines(keepends=True)
    (folder / "scan.jsonl").write_text("".join(lines[:2] + lines[1:]))
    with pytest.raises(InputError, match="line 3: it is not pattern 1"):
        read_channels(folder)
    (folder / "scan.json").write_text((folder / "scan.json").read_text().replace('"version": 1', '"version": 3', 1))
    with pytest.raises(InputError, match="version 3"):
        read_channels(folder)


def recorded(folder, make, bench=SMALL):
    list(scan(bench, make(load_surface(bench.surface, 2.4e9)), 1, out=folder, charge_host=False))
    return folder


@pytest.mark.parametrize(("codebook", "count", "draws"), [(random_codebook, 280, 2), (hadamard_codebook, 256, 1)])
def test_answers_solved_from_a_scan_work_on_its_bench(tmp_path, codebook, count, draws):
    found = read_channels(recorded(tmp_path, lambda surface: codebook(surface, count, 0)))
    assert len(found) == draws
    with open_lab(SMALL, 1, charge_host=False) as lab:
        bits = []
        for channels in (lab.sound(), *found):
            lab.apply(solve(channels, state_table=lab.state_table))
            bits.append(lab.measure().sum_bits)
    assert db_per_subcarrier(bits[0] - min(bits[1:]), 4) < 0.7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda surface: hadamard_codebook(surface, None, 0), "32 different ones, and 16 switching elements need 68"),
        (lambda surface: Codebook(random_codebook(surface, 80, 0).states & 2, ""), "span 16 of the 32"),
        (lambda surface: Codebook(np.zeros((3, 16), int), ""), "1 different ones"),
    ],
)
def test_too_few_independent_patterns_give_no_channels(tmp_path, make, message):
    with pytest.raises(InputError, match=f"{message}.*--codebook random --count 136"):
        read_channels(recorded(tmp_path, make, SMALL.changed({"topology": "link"})))


def test_a_room_that_moved_gives_no_channels(tmp_path):
    bench = SMALL.changed({"topology": "link", "scene.coherence_ms": 30})
    with pytest.raises(InputError, match="gives no channels"):
        read_channels(recorded(tmp_path, lambda surface: random_codebook(surface, 140, 0), bench))
