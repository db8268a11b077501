"""The terminal, the report, its tables, the monitor and `compare` give the same totals."""

import csv
import json

import numpy as np
import pytest

from testbed.cli import report
from testbed.experiments.compare.recording import KeptVariant, Sample
from testbed.experiments.compare.statistics import Result
from testbed.records import open_record
from testbed.views.compare_summary import rows_of
from testbed.views.monitor import Feed
from testbed.views.summary import columns, text


def rows_in(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("kind", ["clean", "held", "failed", "interrupted", "data", "broadcast"])
def test_every_view_shows_one_summary(finished_run, kind, tmp_path, capsys):
    run = finished_run(kind)
    report.command(run.folder, tmp_path / "page.html", tmp_path / "cycles.csv", tmp_path / "totals.csv")
    assert capsys.readouterr().out.startswith(run.printed + "\n")

    feed = Feed("")
    for frames in run.messages[:-1]:
        feed.receive(frames)
    summary = feed.data()["summary"]
    assert text(summary) == run.printed
    feed.receive(run.messages[-1])
    assert feed.data()["summary"] == summary

    data = feed.data()
    assert data["statuses"] == summary.statuses and len(data["notes"]) == len(summary.reasons)
    assert data["totals"]["cycle_s"]["mean"] == pytest.approx(summary.cycle_s)
    assert data["totals"]["cycle_s"]["greatest"] == summary.longest_cycle_s

    figures = columns(summary)
    as_text = {name: "" if figure is None else str(figure) for name, figure in figures.items()}
    assert rows_in(tmp_path / "totals.csv") == [{"run": kind} | as_text]
    cycles = rows_in(tmp_path / "cycles.csv")
    for column, mean in {"rate_bps": summary.value, "gain_db": summary.gain_db, "cycle_s": summary.cycle_s}.items():
        assert np.mean([float(row[column]) for row in cycles if row[column]]) == pytest.approx(mean)

    result = Result(KeptVariant(label="only", greedy=False, run=open_record(run.folder).header.run, bench={}))
    for line in run.lines:
        result.add(Sample(**line, variant=0, round=line["cycle"] // 5))
    (row,) = json.loads(json.dumps(rows_of([result])))
    assert {name: row[name] for name in figures} == pytest.approx(figures)
    assert row["rate_bps"] == pytest.approx(summary.value)


def test_the_runs_are_of_their_kinds_and_end_as_they_should(finished_run):
    statuses = {kind: [line["status"] for line in finished_run(kind).lines] for kind in ("clean", "held", "failed")}
    assert set(statuses["clean"]) == {"ok"} and "inferred" in finished_run("clean").printed
    assert "held" in statuses["held"] and statuses["failed"][0] == "ok"
    assert finished_run("clean").ending is None
    assert "cycles failed" in str(finished_run("failed").ending)
    interrupted = finished_run("interrupted")
    assert interrupted.ending.exit_code == 130 and json.loads(interrupted.messages[-1][1])["ended"] == "interrupted"
