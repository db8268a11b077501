"""`doctor --bug-report` gathers one archive, whatever the bench does, and leaves secrets out of it."""

import json
import zipfile

import numpy as np
import pytest

from controller import InputError
from testbed import Bench
from testbed.experiments.doctor.bug_report import gathering
from testbed.experiments.doctor.finding import Finding


def contents(archive):
    with zipfile.ZipFile(archive) as packed:
        return {name: packed.read(name) for name in packed.namelist()}


def test_it_holds_what_was_printed_and_a_record_that_opens(cli, tmp_path):
    small = ["--set=topology=link", "--set=surface.rows=2", "--set=surface.columns=4", "--set=scene.coherence_ms=inf"]
    done = cli("doctor", *small, "--set=radios.source.tx_gain_db=0", "--json", "--bug-report", "bug.zip")
    files = contents(tmp_path / "bug.zip")
    assert files["findings.jsonl"].decode() == done.stdout
    assert json.loads(files["versions.json"])["numpy"] == np.__version__
    assert json.loads(files["bench.json"])["surface"]["rows"] == 2
    with zipfile.ZipFile(tmp_path / "bug.zip") as packed:
        packed.extractall(tmp_path / "unpacked")
    assert json.loads(cli("report", "unpacked/record", "--json").stdout)["cycles"] == 3


def test_a_bench_that_cannot_be_opened_still_gets_one(tmp_path):
    own = {"radios.source.uri": "python:no_such_radio:source", "radios.destination.uri": "python:no_such_radio:sink"}
    bench = Bench().changed({"topology": "link", "surface.port": str(tmp_path / "no-port")} | own)
    with gathering(tmp_path / "bug.zip", bench) as report:
        report.record_cycles(seed=0)
    assert b"error: " in contents(tmp_path / "bug.zip")["run.txt"]


def test_an_interruption_is_reported_without_keys_or_logins(tmp_path):
    (tmp_path / "lab.key").write_text("hush")
    uris = {"source": "tcp://127.0.0.1:1", "destination": "soapy:driver=x,serial=1,password=hush,channel=0"}
    changes = {f"radios.{role}.uri": uri for role, uri in uris.items()}
    changes["radios.source.key_file"] = str(tmp_path / "lab.key")
    changes["surface.port"] = "socket://me:hush@127.0.0.1:1"
    bench = Bench().changed({"topology": "link"} | changes)
    with pytest.raises(KeyboardInterrupt), gathering(tmp_path / "bug.zip", bench) as report:
        report.add(Finding("fault", "device", "board", f"{bench.surface.port} is unreachable"))
        raise KeyboardInterrupt
    files = contents(tmp_path / "bug.zip")
    assert b"KeyboardInterrupt" in files["traceback.txt"]
    assert b"127.0.0.1:1 is unreachable" in files["findings.jsonl"]
    assert json.loads(files["bench.json"])["radios"]["destination"]["uri"].endswith(",channel=0")
    assert not any(b"hush" in content for content in files.values())


@pytest.mark.parametrize("name", ["old.zip", "bench.toml", "nowhere/bug.zip"])
def test_a_bad_name_is_refused_before_anything_is_done(name, tmp_path):
    (tmp_path / "old.zip").write_text("mine")
    with pytest.raises(InputError, match="bug report"), gathering(tmp_path / name, Bench()):
        pytest.fail("it went on")
    assert (tmp_path / "old.zip").read_text() == "mine"
