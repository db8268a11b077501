import csv
import json
import shutil
from itertools import islice

import numpy as np
import pytest

from controller import InputError
from testbed.bench.file import Bench
from testbed.experiments.replay import Variant, replay, variants_of
from testbed.experiments.run import open_loop
from testbed.records import RunWriter, open_record
from testbed.records.entry import Entry
from testbed.views.comparison import Comparison
from tests.testbed.records import made_up

SMALL = {"surface.rows": 4, "surface.columns": 4, "surface.dead": [[1, 2]], "waveform.subcarriers": 8}
SMALL |= {"scene.surface_m": [0, 0.5, 0.1]}


def record_loop(directory, changes, cycles=4):
    bench = Bench().changed(SMALL | changes)
    with RunWriter(directory, bench, 3, iq=True) as writer, open_loop(bench, 3, charge_host=False) as loop:
        for cycle in islice(loop, cycles):
            writer.write(cycle)
    return open_record(directory)


def record_lines(directory, changes, method="random"):
    """Made-up cycles, each with its line changed."""
    with RunWriter(directory, made_up.bench(**{"solver.method": method}), 0) as writer:
        for number, change in enumerate(changes):
            writer.write(Entry(made_up.cycle(number).line | change, made_up.cycle(number).solver_input))
    return open_record(directory)


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    return open_record(made_up.record(tmp_path_factory.mktemp("replay") / "=1+1", 14))


@pytest.mark.parametrize(
    "changes",
    [
        {"solver.case": 2, "solver.bits": 1},
        {"solver.method": "learned"},
        {"solver.method": "relay-only"},
        {"solver.method": "random", "loop.groups": 4},
    ],
)
def test_the_recorded_method_gives_the_recorded_answers(tmp_path, changes):
    record = record_loop(tmp_path, changes)
    rows = list(replay(record, [Variant()]))
    assert len(rows) == 4
    for row, line in zip(rows, record.lines(), strict=True):
        assert (row["states"], row["matching"], row["same_answer"]) == (line.states, line.matching, True)
        assert row["sum_bits"] == pytest.approx(line.sum_bits_predicted, rel=1e-12)


def test_the_samples_keep_what_the_receiver_knew_of_a_tone(tmp_path):
    changes = {"loop.tracking": False, "faults.tones": [[530e3, 10]], "faults.image_db": -25}
    record = record_loop(tmp_path, changes, cycles=1)
    assert all('"ris:image"' in path.read_text() for path in tmp_path.glob("iq/*meta"))
    (row,) = replay(record, [Variant(estimator="auto")])
    assert row["same_answer"]
    assert row["sum_bits"] == pytest.approx(next(iter(record.lines())).sum_bits_predicted, rel=1e-4)


@pytest.mark.parametrize("sounding", ["sweep", "stepped"])
def test_the_samples_give_the_estimate_of_a_loop_that_does_not_track(tmp_path, sounding):
    changes = {"loop.tracking": False, "loop.sounding": sounding, "scene.coherence_ms": np.inf, "loop.deadline_ms": 5e3}
    record = record_loop(tmp_path, changes | {"solver.case": 2, "loop.verify": "pilots"}, cycles=2)
    rows = list(replay(record, variants_of([], [], ["auto", "least-squares"])))
    assert [row["same_answer"] for row in rows[::2]] == [True, True]
    for auto, plain in zip(rows[::2], rows[1::2], strict=True):
        assert abs(auto["prediction_error_db"]) < 1
        assert plain["prediction_error_db"] != auto["prediction_error_db"]
        if sounding == "stepped":  # separate captures share no phase
            assert plain["difference_db"] < -1

    for path in tmp_path.glob("iq/relay*data"):
        np.ones(path.stat().st_size // 8, np.complex64).tofile(path)
    assert [(row["sum_bits"], "clipped" in row["note"]) for row in replay(record, [Variant(estimator="auto")])] == [
        (None, True)
    ] * 2
    shutil.rmtree(tmp_path / "iq")
    with pytest.raises(InputError, match="lacks the samples of cycle 0"):
        list(replay(record, [Variant(estimator="auto")]))


def test_a_prediction_is_held_only_against_a_measurement(tmp_path):
    rows = list(replay(record_loop(tmp_path, {"scene.coherence_ms": np.inf}, cycles=3), [Variant()]))
    assert [(row["verified_by"], row["prediction_error_db"] is None) for row in rows] == [
        ("pilots", False),
        ("sounding", True),
        ("sounding", True),
    ]


def test_each_row_is_the_value_of_its_own_answer(record):
    channels = dict(zip(record.estimates().cycles, record.channels(), strict=True))
    rows = list(replay(record, variants_of(["fast"], [1, 2, 3, 0], [])))
    for row in (row for row in rows if row["bits"]):
        states = np.array(row["states"])
        reflection = np.exp(2j * np.pi * states / max(4, 2 ** row["bits"]))
        links = channels[row["cycle"]].links
        relay, forward, overheard = (
            abs(link[:, :-1] @ reflection[slot] + link[:, -1]) ** 2 for link, slot in zip(links, (0, 1, 0), strict=True)
        )
        bits = np.log2(1 + np.minimum(relay, overheard + forward[row["matching"]])).sum()
        assert row["sum_bits"] == pytest.approx(bits)
        assert row["difference_db"] == pytest.approx(3.0103 * (bits - row["recorded_sum_bits"]) / 4, abs=1e-4)
        assert row["prediction_error_db"] == pytest.approx(3.0103 / 4)  # one bit more than was measured
        assert row["bits"] > 1 or set(states.flat) <= {0, 2}
    means = [np.mean([row["sum_bits"] for row in rows[variant::4]]) for variant in range(4)]
    assert means == sorted(set(means))


def test_more_bits_do_not_hide_the_surfaces_loss(record, tmp_path):
    shutil.copytree(record.directory, tmp_path / "lossy")
    header = json.loads((tmp_path / "lossy" / "run.json").read_text())
    header["run"]["state_table"] = header["run"]["solver_table"] = [[1e-9, 0], [0, 1e-9], [-1e-9, 0], [0, -1e-9]]
    (tmp_path / "lossy" / "run.json").write_text(json.dumps(header))
    rows = list(replay(open_record(tmp_path / "lossy"), variants_of(["fast"], [2, 3, 0], []), every=100))
    assert [row["sum_bits"] for row in rows] == pytest.approx([rows[0]["sum_bits"]] * 3)


def test_stand_ins_answer_again_unless_a_method_is_named(tmp_path):
    record = record_lines(tmp_path, [{"stand_in": "random"}], method="fast")
    as_recorded, named = replay(record, [Variant(), Variant("fast")])
    assert (as_recorded["stand_in"], as_recorded["same_answer"]) == ("random", True)
    assert named["stand_in"] is None and named["difference_db"] > 0


def test_answers_that_cannot_repeat_are_not_counted(tmp_path):
    changes = [{"status": "held"}, {"solver_status": "time-limit"}, {}, {"matching": [0, 0, 0, 0]}]
    comparison = Comparison()
    for row in replay(record_lines(tmp_path, changes), [Variant()]):
        comparison.add(row)
    assert " ".join(comparison.text().splitlines()[1].split()).startswith("random - - 4 of 4 1 of 1")


def test_only_the_user_can_name_code_to_load(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "open('imported', 'w').close()\ndef flat(channels, case):\n    return [[1] * channels.elements] * 2\n"
    )
    record_lines(tmp_path / "method", [{}], method="mine:flat")
    record_lines(tmp_path / "stand-in", [{"stand_in": "mine:flat"}])
    made_up.record(tmp_path / "board", 1, **{"surface.board": "mine:flat"})
    assert "name it with --method" in cli("replay", "method", status=2).stderr
    cli("report", "method")
    cli("replay", "stand-in")
    cli("replay", "board")
    assert not (tmp_path / "imported").exists()
    assert json.loads(cli("replay", "method", "--method", "mine:flat", "--json").stdout)["states"] == [[0] * 6] * 2


def test_the_table_keeps_the_name_as_text(cli, tmp_path, record):
    said = cli("replay", record.directory, "--every", 2, "--out", "rows.csv").stdout
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))
    assert [(row["run"], int(row["cycle"])) for row in rows] == [("'=1+1", n) for n in (0, 2, 4, 8, 10, 12)]
    assert f"{np.mean([float(row['sum_bits']) for row in rows]):.2f}" in said.split()


@pytest.mark.parametrize(
    ("methods", "estimators", "message"),
    [(["fsat"], [], "unknown method"), ([], ["ls"], "choose from auto"), ([], ["auto"], "run --iq")],
)
def test_bad_choices_are_named(record, methods, estimators, message):
    with pytest.raises(InputError, match=message):
        list(replay(record, variants_of(methods, [], estimators)))
