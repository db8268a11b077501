import json
import re
from pathlib import Path

import numpy as np
import pytest

from controller import InputError
from testbed.channel_files import read_channels


def test_a_runs_record_is_solved_and_exported(cli, tmp_path):
    run = cli("run", "--cycles", 3, "--repeatable", "--out", "record", "--json")
    recorded = [json.loads(line) for line in run.stdout.splitlines()]
    solved = cli("solve", "record", "--bits", 2, "--json", "--save-channels", "channels.mat")
    for line, cycle in zip(map(json.loads, solved.stdout.splitlines()), recorded, strict=True):
        assert len(line["states"][0]) == len(cycle["states"][0])
        assert line["sum_bits"] == pytest.approx(cycle["sum_bits_predicted"], rel=0.02)
    for saved, read in zip(read_channels(tmp_path / "channels.mat"), read_channels(tmp_path / "record"), strict=True):
        assert (saved.links == read.links).all()
    with pytest.raises(InputError, match="is a record"):
        read_channels(tmp_path / "record", noise_power_w=2)


def test_solve_says_that_a_record_was_made_with_another_relay(cli):
    small = ["--set", "surface.rows=2", "--set", "surface.columns=2", "--set", "solver.matching=none"]
    cli("run", "--cycles", 1, "--repeatable", "--out", "record", *small)
    assert "for --matching best, but record was made with none" in cli("solve", "record").stderr
    assert "Note" not in cli("solve", "record", "--matching", "none").stderr


def test_a_broadcast_scan_is_fitted_and_solved_for_each_receiver(cli, tmp_path):
    keys = ["topology=broadcast", "receivers=a,b", "surface.rows=2", "surface.columns=2", "scene.preset=room"]
    settings = [part for key in (*keys, "scene.coherence_ms=inf") for part in ("--set", key)]
    cli("scan", "--codebook", "random", "--count", 48, "--repeatable", "--out", "scan", *settings)
    headings = (tmp_path / "scan/scan.csv").read_text().splitlines()[0].split(",")
    assert headings[:6] == ["pattern", "time_s", "part", "clipped", "jammed", "a_mean_snr_db"]
    assert "doubtful" in headings[-3:]
    printed = cli("fit", "scan", "--out", "gains.npz").stdout
    assert re.findall(r"Link +(\w+)", printed) == ["a", "b"]
    errors_db = np.array(re.findall(r"([\d.]+) dB RMS.*the mean gives ([\d.]+)", printed), float)
    assert errors_db.shape == (2, 2) and (errors_db[:, 0] < errors_db[:, 1] / 2).all()
    assert len(read_channels(tmp_path / "gains.npz")) == 2 and (tmp_path / "gains.png").stat().st_size > 10_000
    assert "Each draw is one receiver" in cli("solve", "scan").stderr


def test_a_channel_file_of_version_1_opens():
    """The sample is as `solve --save-channels` wrote it, and must open for ever: never make it again."""
    (channels,) = read_channels(Path(__file__).with_name("channels_v1.npz"))
    np.testing.assert_array_equal(channels.h_sir, [[1, 2j, 3], [4, 5, 6j]])
    assert (channels.g_rd.tolist(), channels.noise_power_w) == ([3, 4j], 0.5)
