import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from controller import InputError
from testbed.bench.presets import preset
from testbed.channel_files.scan_export import export_scan
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.experiments.scan.codebooks import Codebook
from testbed.experiments.scan.moving import bench_at, mover
from testbed.experiments.scan.positions import read_positions
from testbed.experiments.scan.scan import scan
from testbed.records.scan_record import open_scan

SMALL = preset("small").changed({"topology": "link"})
BOOK = Codebook(np.random.default_rng(0).integers(4, size=(5, 16)), "mine")
SETTINGS = ["topology=link", "scene.preset=room", "scene.coherence_ms=inf", "surface.rows=4", "surface.columns=4"]
ROOM = [word for setting in SETTINGS for word in ("--set", setting)]
PLACES = [{"x_m": 1.5, "turn": -10, "label": "by the door"}, {"x_m": 2.0, "turn": 20, "label": "007"}]
TURNTABLE = """
import os
def go(x_m, label, **others):
    print("moving")
    with open("moves.txt", "a") as file:
        file.write(f"{x_m!r} {label!r} {others}\\n")
    if label == "=far" and os.path.exists("jammed"):
        raise RuntimeError("the rail is stuck")
"""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x_m,turn,label\n1.5,-10,by the door\n2,20,007\n", "utf-8"),
        ("sep=;\r\nX_m;turn;label;\r\n1,5;\u221210;by the door;\r\n;;;\r\n2;20;007;\r\n", "utf-16"),
        ('Rail, 3 May\n\n"x_m","turn","label"\n"1,5",-10,"by the door"\n# after lunch\n2,20,"007"', "utf-8-sig"),
        (",x_m,turn,label\n0,1.5,-10,by the door\n1,2.0,20,007\n", "utf-8"),
        ("# x_m\tturn\tlabel\n1.5\t-10\tby the door\n2\t20\t007\n", "utf-8"),
    ],
)
def test_positions_read_alike_however_they_were_saved(tmp_path, text, encoding):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    assert json.dumps(read_positions(tmp_path / "p.csv")) == json.dumps(PLACES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("seat\nfront row\nback row\n", [{"seat": "front row"}, {"seat": "back row"}]),
        ("angle deg\n7,5\n10\n", [{"angle deg": 7.5}, {"angle deg": 10}]),
        ("# x_m y_m\n1.0e+00 2.5e+00\n", [{"x_m": 1, "y_m": 2.5}]),
        ("seat;note\n#3;\n#4;a, b\n", [{"seat": "#3", "note": None}, {"seat": "#4", "note": "a, b"}]),
    ],
)
def test_one_column_or_labels_alone_will_do(tmp_path, text, expected):
    (tmp_path / "p.csv").write_text(text)
    assert read_positions(tmp_path / "p.csv") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no headings"),
        ("1,2\n3,4\n", "no headings"),
        ("x_m,y_m\n", "no positions"),
        ("x_m,y_m\n1,2\n3,\n", "line 3: y_m is ''"),
        ("a,a\n1,2\n", "a heading of its own"),
        ("a,b\n1,2\n1,5,2\n", "line 3: column 3 has no heading"),
        ("turn,tilt\ndeg,deg\n1,2\n", "line 2 has no number"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=f"p.csv.*{message}"):
        read_positions(tmp_path / "p.csv")


def test_a_data_set_resumes_after_a_failed_move_and_each_position_is_that_of_a_scan_made_there(cli, tmp_path):
    (tmp_path / "rail.py").write_text(TURNTABLE)
    (tmp_path / "p.csv").write_text("x_m,label,höhe (m)\n2,near,1\n-1,=far,\n2,near,1\n", encoding="utf-8")
    (tmp_path / "jammed").touch()
    plain = ["scan", *ROOM, "--codebook", "random", "--count", 12, "--repeatable", "--json"]
    command = [*plain, "--positions", "p.csv", "--move", "rail:go", "--out", "set"]
    assert "RuntimeError at x_m = -1, label = =far: the rail is stuck" in cli(*command, status=2).stderr
    (tmp_path / "jammed").unlink()
    lines = [json.loads(text) for text in cli(*command).stdout.splitlines()]
    assert [(line["stop"], line["pattern"]) for line in lines] == list(np.ndindex(3, 12))
    assert lines[12]["position"] == {"x_m": -1, "label": "=far", "höhe (m)": None}
    moves = [move.split()[0] for move in (tmp_path / "moves.txt").read_text().splitlines()]
    assert moves == ["2", "-1", "-1", "2"]

    arrays = loadmat(tmp_path / "set/scan.mat")
    snr_db = arrays["link_snr_db"]
    np.testing.assert_array_equal(snr_db.reshape(36, 48), [line["snr_db"]["link"] for line in lines])
    np.testing.assert_array_equal(arrays["position_h_he_m"].ravel(), [1, np.nan, 1])
    assert arrays["states"].shape == (12, 4, 4) and (np.diff(arrays["time_s"].min(axis=1)) > 0).all()
    there = cli(*plain, "--set", "scene.destination_m=[-1,-3.45,1.1]").stdout.splitlines()
    there_db = np.array([json.loads(text)["snr_db"]["link"] for text in there])
    assert np.median(np.abs(snr_db[1] - there_db)) < 1 < np.median(np.abs(snr_db[1] - snr_db[0]))
    assert 0 < np.median(np.abs(snr_db[2] - snr_db[0])) < 1
    with (tmp_path / "set/position_map.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert rows[1]["position_label"] == "'=far"
    assert [float(row["link_best_snr_db"]) for row in rows] == arrays["link_mean_snr_db"].max(axis=1).tolist()
    assert (tmp_path / "set/position_map.png").stat().st_size > 10_000


def test_a_scan_that_stopped_within_a_position_exports_the_rest_as_nan_and_goes_on_there(tmp_path):
    visited = []
    options = {"positions": PLACES, "move": visited.append, "out": tmp_path, "charge_host": False}
    for line in (running := scan(SMALL, BOOK, **options)):
        if (line.stop, line.pattern, line.reference) == (1, 1, False):
            running.close()
    export_scan(open_scan(tmp_path))
    with np.load(tmp_path / "scan.npz") as arrays:
        assert arrays["measured"].sum(axis=1).tolist() == [5, 2]
        np.testing.assert_array_equal(np.isnan(arrays["link_mean_snr_db"]), ~arrays["measured"])
        assert arrays["position_label"].tolist() == ["by the door", "007"]
    with pytest.raises(InputError, match="other positions"):
        list(scan(SMALL, BOOK, **options | {"positions": PLACES[::-1]}))
    lines = [line for line in scan(SMALL, BOOK, **options) if not line.reference]
    assert [line.part for line in lines] == [0] * 7 + [1] * 3
    assert visited == [PLACES[0], PLACES[1], PLACES[1]]


def test_a_person_moves_a_real_bench_while_it_is_muted(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("\n"))
    with emulate(bench_to_emulate(settings=SETTINGS)) as emulation:
        prompts, lines = [], []

        def notify(text):
            prompts.append((text, emulation.world.radios["source"].tx_gain_db))

        with pytest.raises(InputError, match="nobody can press Enter"):
            for line in scan(
                emulation.bench, BOOK, positions=PLACES, move=mover(emulation.bench, PLACES, None, notify)
            ):
                lines.append(line)
    assert [line.position for line in lines if not line.reference] == [PLACES[0]] * 5
    assert "label = 007, and press Enter" in prompts[1][0] and prompts[1][1] < -80


def test_a_move_that_cannot_work_is_refused_before_anything_is_measured():
    with pytest.raises(InputError, match=r"cannot take the columns x_m, turn, label.*\*\*others"):
        mover(SMALL, PLACES, "shlex:quote", print)
    with pytest.raises(InputError, match=r"at x_m = -2.45, y_m = -1.7, z_m = 1: .*same place"):
        bench_at(SMALL.changed({"scene.preset": "room"}), {"x_m": -2.45, "y_m": -1.7, "z_m": 1})


def test_a_resumed_scan_refuses_another_wiring_but_not_the_same_one_saved_again(tmp_path):
    bench, wiring = SMALL.changed({"surface.wiring_map": str(tmp_path / "map.csv")}), np.arange(16).reshape(4, 4)

    def scanned(grid, delimiter):
        np.savetxt(tmp_path / "map.csv", grid, "%d", delimiter)
        return list(scan(bench, BOOK, out=tmp_path / "out", charge_host=False))

    assert scanned(wiring, ",") == scanned(wiring + 1, ";")
    with pytest.raises(InputError, match=r"other contents in the file of surface\.wiring_map, map\.csv"):
        scanned(wiring.T, ",")


def test_a_record_of_version_2_opens_and_exports(tmp_path):
    record = open_scan(shutil.copytree(Path(__file__).parents[2] / "records/scan_v2", tmp_path / "scan"))
    export_scan(record)
    assert record.header.positions == PLACES
    with np.load(record.folder / "scan.npz") as arrays:
        assert arrays["link_snr_db"].shape == (2, 2, 4)
        assert arrays["position_turn"].tolist() == [-10, 20]


def test_a_broadcast_moves_its_first_receiver_alone_and_ranks_the_patterns_by_its_objective(cli, tmp_path):
    (tmp_path / "p.csv").write_text("x_m\n2\n-1\n")
    broadcast = ["--set", "topology=broadcast", "--set", "receivers=bob,eve", "--set", "solver.objective=secrecy"]
    options = ["--codebook", "random", "--count", 12, "--positions", "p.csv", "--repeatable", "--out", "set"]
    printed = cli("scan", *ROOM, *broadcast, *options).stdout
    with np.load(tmp_path / "set/scan.npz") as arrays:
        bob, eve, values = arrays["bob_snr_db"], arrays["eve_snr_db"], arrays["value"]
    assert np.median(np.abs(eve[1] - eve[0])) < 1 < np.median(np.abs(bob[1] - bob[0]))
    bits = np.maximum(np.log2((1 + 10 ** (bob / 10)) / (1 + 10 ** (eve / 10))), 0).sum(axis=2)
    np.testing.assert_allclose(values, bits)
    assert f"secrecy bound: the best is pattern {bits.argmax() % 12} at" in printed
    assert f"with {bits.max() * 62.5e3 / 1e6:.2f} Mbit/s" in printed
