"""`run --channels-every`, the size of an hour, and a disk that fills."""

import gzip
import itertools
import json
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from controller import InputError
from controller.rate import snrs, sum_bits
from testbed.experiments.replay import Variant, replay
from testbed.files import mounts
from testbed.records import RunWriter, estimates, lines, open_record
from testbed.records.iq import IqReader
from testbed.records.lines import DAMAGED, LineWriter, read_lines
from testbed.records.space import DiskNearlyFull
from testbed.views.report import write_report
from tests.testbed.records import made_up

TEXTS = [json.dumps({"cycle": number, "status": "ok", "time_s": number / 7}).encode() + b"\n" for number in range(300)]


def test_every_line_is_kept_and_the_arrays_of_some_cycles(tmp_path):
    with RunWriter(tmp_path, made_up.bench(), 0, iq=True, channels_every=10) as writer:
        for number in range(45):
            writer.write(made_up.cycle(number))
    with gzip.open(tmp_path / "cycles.jsonl.gz") as file:
        assert list(map(json.loads, file)) == [made_up.cycle(number).line for number in range(45)]
    record, kept = open_record(tmp_path), [0, 10, 21, 30, 40]  # cycle 20 failed
    assert (record.header.version, record.estimates().cycles.tolist()) == (2, kept)
    samples = IqReader(tmp_path / "iq", record.header.run)
    assert [number for number in range(45) if samples.captures(number)] == kept
    assert [row["cycle"] for row in replay(record, [Variant()], every=2) if row["same_answer"]] == kept[::2]
    assert write_report(record, tmp_path / "report.html").cycles == 45


@pytest.fixture
def packed(tmp_path, monkeypatch):
    """A file whose writer never closed it, and its length after each batch of ten."""
    monkeypatch.setattr(lines, "MEMBER_BYTES", 2000)
    writer, lengths = LineWriter(path := tmp_path / "lines.gz"), []
    for start in range(0, len(TEXTS), 10):
        writer.append(TEXTS[start : start + 10])
        lengths.append(path.stat().st_size)
    data = path.read_bytes()
    writer.close()
    return path, data, lengths


def test_a_file_cut_anywhere_keeps_every_batch_before_the_cut(packed):
    path, data, lengths = packed
    for length in [*range(0, len(data), 7), *lengths]:
        path.write_bytes(data[:length])
        found = [line for line in read_lines(path) if line.endswith(b"\n")]
        assert found == TEXTS[: len(found)]
        assert len(found) >= 10 * np.searchsorted(lengths, length, "right")


def test_damage_costs_one_member_and_never_changes_a_line(packed):
    path, _, lengths = packed
    data = path.read_bytes()
    for place in range(10, lengths[-8], 13):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
        found = list(read_lines(path))
        assert set(found) <= {*TEXTS, DAMAGED} and found[-1] == TEXTS[-1]
        assert found == TEXTS or (DAMAGED in found and len(found) > len(TEXTS) - 45)


def test_a_member_that_inflates_without_end_is_passed_over(tmp_path):
    (tmp_path / "lines.gz").write_bytes(gzip.compress(bytes(2**24), 1) + gzip.compress(TEXTS[0]))
    assert list(read_lines(tmp_path / "lines.gz")) == [DAMAGED, TEXTS[0]]


def test_the_size_of_an_hour_is_stated_first_and_is_about_right(cli, tmp_path):
    done = cli("run", "--cycles", 40, "--repeatable", "--out", "night", "--channels-every", 2)
    stated_bytes = 1e9 * float(re.search(r"about ([\d.]+) GB an hour", done.stderr)[1])
    times_s = [line.time_s for line in open_record(tmp_path / "night").lines()]
    stored_bytes = sum(path.stat().st_size for path in (tmp_path / "night").iterdir())
    assert stated_bytes == pytest.approx(stored_bytes / 40 * 3600 / np.diff(times_s).mean(), rel=0.4)
    assert "add --out" in cli("run", "--channels-every", 2, status=2).stderr


def test_a_run_stops_before_the_disk_is_full_and_none_starts_on_a_full_one(tmp_path, monkeypatch):
    def usage(_):
        used = sum(path.stat().st_size for path in tmp_path.rglob("[!.]*.*"))
        return 3 * 10**6, used, 3 * 10**6 - 2_500_000 - used

    monkeypatch.setattr(shutil, "disk_usage", usage)
    with pytest.raises(DiskNearlyFull), RunWriter(tmp_path / "one", made_up.bench(), 0) as writer:
        for number in itertools.count():
            writer.write(made_up.cycle(number))
            time.sleep(0.005)
    assert len(list(open_record(tmp_path / "one").lines())) == number > 10
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**12, 10**12 - 10**8, 10**8))
    with pytest.raises(OSError, match="nearly full"), RunWriter(tmp_path / "two", made_up.bench(), 0):
        pass
    assert not (tmp_path / "two").exists()


@pytest.mark.parametrize("table", ["lab:/data on {} type nfs4 (rw)", "//me@lab/data on {} (smbfs, nodev)"])
def test_channels_on_a_network_share_are_not_read_while_they_grow(tmp_path, monkeypatch, table):
    monkeypatch.setattr(mounts, "_mount_table", lambda: "/dev/sda on / type ext4 (rw)\n" + table.format(tmp_path))
    assert not mounts.is_on_network(tmp_path.parent / "other")
    with RunWriter(tmp_path, made_up.bench(), 0):
        with pytest.raises(InputError, match=r"^\S+ is still being written, on a network share"):
            open_record(tmp_path).estimates()
        monkeypatch.setattr(estimates, "QUIET_S", -1)  # as long after a crash
        assert not len(open_record(tmp_path).estimates().cycles)


def test_the_sample_of_version_2_opens(tmp_path):
    """It is as `run --channels-every 2` wrote it, and must open for ever: never make it again."""
    record = open_record(Path(__file__).with_name("sample_v2"))
    assert write_report(record, tmp_path / "report.html").cycles == 3
    for line, channels in zip(list(record.lines())[::2], record.channels(), strict=True):
        snr = snrs(channels.links, 1j ** np.array(line.states), case=1)
        assert sum_bits(snr, np.array(line.matching)) == pytest.approx(line.sum_bits_predicted)
