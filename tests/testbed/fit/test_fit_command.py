import json
from itertools import product

import numpy as np
import pytest

from testbed import read_channels
from testbed.bench.calibration_file import open_source_ris_table
from testbed.bench.file import load_bench
from testbed.benchmark import fitting
from testbed.channel_files.as_room import read_room
from testbed.files.tables import read_grid

TABLE = open_source_ris_table(5.53e9)
RNG = np.random.default_rng(0)
GAINS = 1e-3 * np.exp(2j * np.pi * RNG.random(16))
COLUMNS = RNG.integers(2, size=(200, 16))
COLUMNS[:, 8] = 1
BENCH = """topology = "link"
[surface]
board = "open-source-ris"
[waveform]
carrier_hz = 5.53e9
[loop]
deadline_ms = 30000
"""


def power_db(columns):
    return 20 * np.log10(np.abs(5e-3 + TABLE[columns] @ GAINS))


def write_table(path, columns, powers_db):
    """A surface of 16 x 16 that is switched by columns, with a semicolon at the end of each line."""
    patterns = [np.packbits(np.tile(each, 16)).tobytes().hex() for each in columns]
    lines = [
        f"{n};0x{pattern};{db};40.7;815.0;\n" for n, (pattern, db) in enumerate(zip(patterns, powers_db, strict=True))
    ]
    path.write_text("N; Pattern; Power; Rx Angle; b\n" + "".join(lines))


def test_a_labs_table_becomes_the_room_of_a_run(cli, tmp_path):
    write_table(tmp_path / "lab.csv", COLUMNS[:180], power_db(COLUMNS[:180]) + RNG.normal(0, 0.1, 180))
    write_table(tmp_path / "more.csv", COLUMNS[180:], np.zeros(20))
    (tmp_path / "bench.toml").write_text(BENCH)
    done = cli("fit", "lab.csv", "--bench", "bench.toml", "--out", "room.npz", "--predict", "more.csv", "--json")
    line = json.loads(done.stdout)
    assert 0.08 < line["held_out_db"] < 0.2
    np.testing.assert_allclose(line["predicted_db"], power_db(COLUMNS[180:]), atol=0.3)
    assert line["fixed_elements"] == list(range(8, 256, 16))
    assert line["elements_together"][0] == list(range(0, 256, 16))
    every = np.insert(list(product((0, 1), repeat=15)), 8, 1, axis=1)
    assert power_db(np.array(line["states"][:16])) > power_db(every).max() - 0.1
    assert read_grid(tmp_path / "room_best.csv", "state", 0, 1, (16, 16)).ravel().tolist() == line["states"]
    assert (tmp_path / "room.png").read_bytes().startswith(b"\x89PNG")
    (channels,) = read_channels(tmp_path / "room.npz")
    in_file_db = 20 * np.log10(np.abs(channels.g_sr + TABLE[np.tile(COLUMNS, 16)] @ channels.h_sir[0]))
    assert np.median(np.abs(in_file_db - power_db(COLUMNS))) < 0.05

    done = cli("run", "bench.toml", "--set", "scene.channels=room.npz", "--cycles", 1, "--repeatable", "--json")
    pushed = np.reshape(json.loads(done.stdout.splitlines()[0])["states"], (16, 16))
    pushed[:, 8] = 1
    assert 20 * np.log10(abs(5e-3 + TABLE[pushed].mean(axis=0) @ GAINS)) > power_db(every).max() - 0.4


def test_shuffled_powers_give_no_channels(cli, tmp_path):
    write_table(tmp_path / "lab.csv", COLUMNS, np.random.default_rng(1).permutation(power_db(COLUMNS)))
    done = cli("fit", "lab.csv")
    assert "has learnt nothing" in done.stderr
    assert "Never switch column 9\n" in done.stdout
    assert "each of columns 1-8, 10-16\n" in done.stdout
    assert "room.npz is not written" in cli("fit", "lab.csv", "--out", "room.npz", status=1).stderr
    assert not (tmp_path / "room.npz").exists()
    assert "would replace" in cli("fit", "lab.csv", "--best", "lab.csv", status=2).stderr


def test_a_scan_is_fitted_at_each_position_or_at_one(cli, tmp_path):
    (tmp_path / "places.csv").write_text("x_m,y_m,z_m\n2,0,0\n2,1,0\n")
    settings = (
        "topology=link",
        "surface.rows=2",
        "surface.columns=3",
        "radios.source.tx_gain_db=0",
        "scene.coherence_ms=inf",
    )
    options = [word for setting in settings for word in ("--set", setting)]
    cli(
        "scan",
        *options,
        "--codebook",
        "random",
        "--count",
        60,
        "--positions",
        "places.csv",
        "--out",
        "s",
        "--repeatable",
    )
    lines = [json.loads(text) for text in cli("fit", "s", "--out", "c.npz", "--json").stdout.splitlines()]
    assert [line["position"]["y_m"] for line in lines] == [0, 1]
    assert all(line["held_out_db"] < line["mean_held_out_db"] / 2 for line in lines)
    assert json.loads(cli("fit", "s", "--position", 1, "--json").stdout) == lines[1]
    for fitted, solved in zip(read_channels(tmp_path / "c.npz"), read_channels(tmp_path / "s"), strict=True):
        np.testing.assert_allclose(fitted.links, solved.links, atol=1e-3)


def test_the_benchmarks_peers_solve_the_same_problem(monkeypatch):
    monkeypatch.setattr(fitting, "STARTS", 2)
    monkeypatch.setattr(fitting, "SMALL", (200, (1, 6)))
    ours, plain, with_jacobian, coupled = (row["held_out_db"] for row in fitting.compare(None, 1, 0))
    assert plain == pytest.approx(with_jacobian, rel=0.02)
    assert max(ours, coupled) < 1.5 * fitting.JITTER_DB < plain


@pytest.mark.parametrize(("assumed", "warns"), [(TABLE, False), (np.array([1, -1]), True)])
def test_a_room_that_was_fitted_for_other_states_says_so(tmp_path, caplog, assumed, warns):
    np.savez(tmp_path / "c.npz", g_sd=[1], h_sid=np.ones((1, 256)), state_table=assumed)
    (tmp_path / "bench.toml").write_text(BENCH + '[scene]\nchannels = "c.npz"\n')
    read_room(load_bench(tmp_path / "bench.toml"))
    assert ("fit again with --bench" in caplog.text) == warns
