"""A record of format version 1, as `run --iq` wrote it. It must open for ever: never make it again."""

import json
from pathlib import Path

import numpy as np
import pytest

from controller.rate import snrs, sum_bits
from testbed.experiments.replay import Variant, replay
from testbed.records import open_record
from testbed.records.telemetry import decode
from testbed.views.report import write_report

SAMPLE = Path(__file__).with_name("sample_v1")


def test_its_channels_give_its_rate():
    record = open_record(SAMPLE)
    line = next(record.lines())
    snr = snrs(record.channels()[0].links, 1j ** np.array(line.states), case=2)
    assert sum_bits(snr, np.array(line.matching)) == pytest.approx(line.sum_bits_predicted)


def test_it_is_reported_and_replayed_from_estimates_and_from_samples(tmp_path):
    record = open_record(SAMPLE)
    assert write_report(record, tmp_path / "report.html").cycles == 2
    rows = list(replay(record, [Variant(), Variant(estimator="auto")]))
    assert [row["difference_db"] for row in rows[::2]] == pytest.approx([0] * 2, abs=0.2)
    # Its pilots are as weak as the noise, so today's estimator may round an element the other way.
    assert [row["difference_db"] for row in rows[1::2]] == pytest.approx([0] * 2, abs=0.5)
    assert [row["prediction_error_db"] for row in rows] == pytest.approx([0] * 4, abs=1)


def test_its_run_and_line_make_telemetry_of_version_1():
    run = json.loads((SAMPLE / "run.json").read_text())["run"]
    line = json.loads((SAMPLE / "cycles.jsonl").read_text().splitlines()[1])
    message = decode([b"cycle", json.dumps({"version": 1, "sequence": 1, "run": run, "line": line}).encode()])
    assert (message.run.elements, message.line.matching) == (6, line["matching"])
