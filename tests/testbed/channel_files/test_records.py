import json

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
