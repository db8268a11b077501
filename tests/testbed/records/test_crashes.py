"""Killed runs, full disks and stalled disks."""

import itertools
import json
import os
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

from testbed.experiments.replay import Variant, replay
from testbed.records import RunWriter, open_record, writer
from testbed.records.iq import IqReader
from testbed.views.report import write_report
from tests.testbed.records import made_up

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and prlimit")


def check_opens(directory):
    """Returns the number of cycles, after checking that none is missing and that each replays to its own answer."""
    record = open_record(directory)
    lines = list(record.lines())
    assert [line.cycle for line in lines] == list(range(len(lines)))
    assert write_report(record, directory / "report.html").cycles == len(lines)
    (directory / "report.html").unlink()
    repeated = [row["cycle"] for row in replay(record, [Variant()]) if row["same_answer"]]
    assert repeated == [line.cycle for line in lines if line.status in ("ok", "late")]
    return len(lines)


def check_made_up(directory):
    count, samples = check_opens(directory), IqReader(directory / "iq", open_record(directory).header.run)
    for number in range(count)[-3:]:
        found, expected = samples.captures(number), made_up.cycle(number).captures
        np.testing.assert_equal(list(map(vars, found)), list(map(vars, expected)))
    return count


def check_sigmf(paths):
    pytest.importorskip("sigmf")
    subprocess.run([sys.executable, "-m", "sigmf.validate", *paths], check=True)


def test_twenty_kills_of_the_writing_process_leave_twenty_records(tmp_path):
    """It is the only one that touches the files. It gets a backlog, so that the kill finds it at work."""
    cycles = [made_up.cycle(number) for number in range(160)]
    counts = []
    for kill, delay_s in enumerate(np.random.default_rng(0).uniform(0, 0.03, 20)):
        directory = tmp_path / str(kill)
        with pytest.raises(OSError, match="was stopped"), RunWriter(directory, made_up.bench(), 0, True) as recording:
            for cycle in cycles:
                recording.write(cycle)
            while kill > 2 and not (directory / "cycles.jsonl").stat().st_size and recording._process.poll() is None:
                time.sleep(0.002)
            time.sleep(delay_s)
            recording._process.kill()
        counts.append(check_made_up(directory))
    assert min(counts[3:]) > 0
    check_sigmf(tmp_path.glob("1[0-3]/iq/*.sigmf-meta"))


@pytest.mark.parametrize("kill", range(int(os.environ.get("KILLS", 1))))
def test_a_killed_run_keeps_all_but_its_last_moment(tmp_path, kill):
    command = [sys.executable, "-m", "testbed", "run", "--cycles=0", "--repeatable", "--json", "--iq", "--out=."]
    with subprocess.Popen(
        [*command, f"--seed={kill}"], cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            printed = [run.stdout.readline()]
            while not (tmp_path / "cycles.jsonl").stat().st_size and run.poll() is None:
                printed.append(run.stdout.readline())
            assert open_record(tmp_path).channels()[0].elements == 64  # while it runs
            time.sleep(np.random.default_rng(kill).uniform(0, 0.5))
        finally:
            run.kill()
        printed += run.stdout.readlines()
        run.stderr.read()  # until the writing process has gone too
    assert check_opens(tmp_path) >= len(printed) - 2
    stored = (tmp_path / "cycles.jsonl").read_text().splitlines(keepends=True)
    assert all(map(str.startswith, stored, printed))
    assert json.loads(stored[0])["status"] == "ok"
    h5py.File(tmp_path / "channels.h5").close()
    check_sigmf(tmp_path.glob("iq/*.sigmf-meta"))


def test_what_ends_the_run_does_not_end_its_writer(tmp_path):
    with RunWriter(tmp_path, made_up.bench(), 0, True) as recording:
        assert os.getsid(recording._process.pid) != os.getsid(0)
        for number, stop in enumerate([signal.SIGINT, signal.SIGTERM, signal.SIGHUP]):
            recording._process.send_signal(stop)
            recording.write(made_up.cycle(number))
    assert check_made_up(tmp_path) == 3


@pytest.mark.parametrize("limit", [20_000, 150_000, 700_000])
def test_a_full_disk_ends_the_run_and_keeps_the_record(tmp_path, limit, capfd):
    import resource

    message = "^cannot go on recording in .*: [a-z.5]+: File too large. What was written until then can be opened"
    with pytest.raises(OSError, match=message), RunWriter(tmp_path, made_up.bench(), 0, True) as recording:
        resource.prlimit(recording._process.pid, resource.RLIMIT_FSIZE, (limit, limit))
        for number in itertools.count():
            recording.write(made_up.cycle(number))
    assert check_made_up(tmp_path) > 0 or limit < 700_000
    assert not capfd.readouterr().err


def test_a_stalled_disk_neither_blocks_the_loop_nor_fills_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_BACKLOG_BYTES", 2**20)
    with RunWriter(tmp_path, made_up.bench(), 0, iq=True) as recording:
        recording._process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(OSError, match="1 MB behind"):
                for number in range(1000):
                    recording.write(made_up.cycle(number))
        finally:
            recording._process.send_signal(signal.SIGCONT)
    assert check_made_up(tmp_path) == number > 100


def test_a_library_that_does_not_load_is_not_blamed_on_the_disk(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(OSError, match=r"did not start.*upgrade h5py"), RunWriter(tmp_path / "run", made_up.bench(), 0):
        pass
