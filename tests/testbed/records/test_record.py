import json
import math
import os
import shutil
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import InputError
from controller.rate import snrs
from testbed.bench.file import check_bench
from testbed.records import RunWriter, iq, is_record, open_record
from testbed.records.entry import Entry
from tests.testbed.records import made_up

CYCLES = 30


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return made_up.record(
        tmp_path_factory.mktemp("records") / "night 1", CYCLES, True, **{"scene.coherence_ms": math.inf}
    )


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def test_lines_are_those_that_were_given(original):
    expected = [json.dumps(made_up.cycle(number).line) for number in range(CYCLES)]
    assert (original / "cycles.jsonl").read_text().splitlines() == expected


def test_header_is_strict_json_that_gives_the_bench_back(original):
    header = json.loads((original / "run.json").read_text(), parse_constant=pytest.fail)
    assert (
        check_bench(header["bench"], "").model_dump() == made_up.bench(**{"scene.coherence_ms": math.inf}).model_dump()
    )
    assert (header["version"], header["seed"], header["run"]["name"]) == (1, 7, "night 1")
    assert header["versions"]["numpy"] == np.__version__


def test_estimates_come_back_bit_for_bit(original):
    estimates = open_record(original).estimates()
    for number in range(CYCLES):
        expected, found = made_up.cycle(number).solver_input, estimates.of_cycle(number)
        np.testing.assert_equal(found and vars(found), expected and vars(expected))


def test_plain_h5py_reads_the_documented_layout(original):
    with h5py.File(original / "channels.h5") as file:
        first, count = file["first_row"][8], file["group_count"][8]
        assert file["cycle"][8] == 9
        links = file["links"][first : first + count + 1].transpose(1, 2, 0)
    assert np.array_equal(links, made_up.cycle(9).solver_input.links)


def test_channels_over_the_elements_give_the_recorded_rate(original):
    record = open_record(original)
    channels, lines = record.channels(), [line for line in record.lines() if line.states]
    assert len(channels) == len(lines) == 26
    for draw, line in zip(channels, lines, strict=True):
        relay, forward, overheard = snrs(draw.links, made_up.TABLE[np.array(line.states)], 2)
        assert np.log2(1 + np.minimum(relay, overheard + forward[line.matching])).sum() == pytest.approx(
            line.sum_bits_predicted
        )
        assert not draw.links[:, :, made_up.DEAD].any()
    assert np.array_equal(channels[-2:][1].links, channels[25].links)
    assert channels[0].subcarrier_spacing_hz == made_up.SPACING_HZ


def test_sigmf_reads_each_capture_with_its_patterns(original):
    sigmf = pytest.importorskip("sigmf")
    recording = sigmf.fromfile(str(original / "iq" / "relay-000000.sigmf-meta"))
    assert len(recording.get_annotations()) == 26
    for note in recording.get_annotations():
        capture = made_up.cycle(note["ris:cycle"]).captures[0]
        assert np.array_equal(
            recording.read_samples(note["core:sample_start"], note["core:sample_count"]), capture.samples
        )
        assert note["ris:patterns"] == capture.patterns.tolist()


def test_samples_are_found_across_parts(original, tmp_path, monkeypatch):
    monkeypatch.setattr(iq, "PART_SAMPLES", 900)  # parts end in the middle of cycles
    with closing(iq.IqWriter(tmp_path / "iq", open_record(original).header)) as writer:
        writer.append([made_up.cycle(n) for n in range(CYCLES)])
    assert len(list(tmp_path.glob("iq/destination-*meta"))) == 16
    reader = iq.IqReader(tmp_path / "iq", open_record(original).header.run)
    for number in (0, 1, 6, 13, 14, 29):
        np.testing.assert_equal(
            list(map(vars, reader.captures(number))), list(map(vars, made_up.cycle(number).captures))
        )


def test_other_tools_see_when_each_capture_was_taken(original, tmp_path):
    entry, header = made_up.cycle(0), open_record(original).header
    captures = [
        replace(each, asked_s=at_s) for each, at_s in zip(entry.captures, (50, 50.01, 50.002, 50.01), strict=True)
    ]
    with closing(iq.IqWriter(tmp_path / "iq", header)) as writer:
        writer.append([replace(entry, captures=captures, ended_utc_s=86_400 + entry.line["cycle_s"])])
    segments = json.loads((tmp_path / "iq/destination-000000.sigmf-meta").read_text())["captures"]
    per_ms = header.bench["waveform"]["sample_rate_hz"] / 1e3
    assert [each["core:global_index"] for each in segments] == [2 * per_ms, 10 * per_ms, 10 * per_ms + 201]
    assert [each["core:datetime"] for each in segments[:2]] == [f"1970-01-02T00:00:00.0{ms}000Z" for ms in ("02", "10")]


def test_metadata_that_another_program_holds_catches_up(original, tmp_path, monkeypatch):
    monkeypatch.setattr(iq, "PART_SAMPLES", 900)
    header = open_record(original).header
    with closing(iq.IqWriter(tmp_path / "iq", header)) as writer, monkeypatch.context() as held:
        held.setattr("pathlib.Path.replace", Mock(side_effect=PermissionError))
        writer.append([made_up.cycle(number) for number in range(6)])
        assert not list(tmp_path.glob("iq/*meta"))
    reader = iq.IqReader(tmp_path / "iq", header.run)
    assert [len(reader.captures(number)) for number in range(6)] == [4] * 6


def test_samples_are_kept_only_on_request(tmp_path):
    assert sorted(os.listdir(made_up.record(tmp_path, 1))) == ["channels.h5", "cycles.jsonl", "run.json"]


@pytest.mark.parametrize("name", ["run.json", "cycles.jsonl", "channels.h5", "iq", "report.html"])
def test_nothing_is_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"already holds {name}"):
        made_up.record(tmp_path, 1)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize("place", ["file", "file/run"])
def test_a_file_is_not_a_folder(tmp_path, place):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="choose another folder"):
        made_up.record(tmp_path / place, 1)


def test_a_run_that_never_starts_leaves_only_the_users_files(tmp_path):
    (tmp_path / "notes.txt").touch()
    for directory in (tmp_path, tmp_path / "new"):
        with pytest.raises(OSError, match="no radio"), RunWriter(directory, made_up.bench(), 0, iq=True):
            raise OSError("no radio")
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_ctrl_c_keeps_every_cycle_as_it_was_when_written(tmp_path):
    line = dict(made_up.cycle(0).line)
    with pytest.raises(KeyboardInterrupt), RunWriter(tmp_path, made_up.bench(), 0) as writer:
        for number in range(100):
            line["cycle"] = number
            writer.write(Entry(line))
        raise KeyboardInterrupt
    assert [line.cycle for line in open_record(tmp_path).lines()] == list(range(100))
    with pytest.raises(InputError, match="holds no channels"):
        open_record(tmp_path).channels()


def test_a_record_keeps_its_calibration(tmp_path):
    calibration = tmp_path / "states.csv"
    calibration.write_text("state,magnitude,phase_deg\n0,0.5,0\n1,0.25,90\n")
    made_up.record(tmp_path / "run", 0, **{"surface.bits": 1, "surface.calibration": str(calibration)})
    calibration.unlink()
    assert np.allclose(open_record(tmp_path / "run").header.run.state_table, [[0.5, 0], [0, 0.25]])


def test_recording_and_telemetry_import_nothing_heavy():
    code = (
        "import sys, testbed.records, testbed.records.telemetry; print({'h5py', 'plotly', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_record_opens_by_its_folder_or_its_files(original):
    assert open_record(original / "cycles.jsonl").directory == original
    assert not is_record(original.parent)
    with pytest.raises(InputError, match=r"has no run\.json"):
        open_record(original.parent)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.data())
def test_lines_cut_anywhere_give_the_whole_ones(original, tmp_path_factory, data):
    text = (original / "cycles.jsonl").read_bytes()[:4000]
    text = text[: data.draw(st.integers(0, len(text)))]
    folder = tmp_path_factory.mktemp("cut")
    shutil.copy(original / "run.json", folder)
    (folder / "cycles.jsonl").write_bytes(text + data.draw(st.sampled_from([b"", bytes(500)])))
    found = [line.cycle for line in open_record(folder).lines()]
    assert found in (list(range(text.count(b"\n"))), list(range(text.count(b"\n") + 1)))


def test_an_edited_file_of_lines_opens_and_names_its_damage(copy, caplog):
    lines = (copy / "cycles.jsonl").read_text().splitlines()
    lines[3:5] = ["", '{"cycle": "four"}']
    (copy / "cycles.jsonl").write_text("\r\n".join(lines), encoding="utf-8-sig")
    assert [line.cycle for line in open_record(copy).lines()] == [0, 1, 2, *range(5, CYCLES)]
    assert "1 damaged lines; line 5: cycle" in caplog.text
    (copy / "cycles.jsonl").write_text("\n".join(lines), encoding="utf-16")
    with pytest.raises(InputError, match="must be UTF-8"):
        list(open_record(copy).lines())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1,\n  "run"', '"version": 3,\n  "walk"', "format version 3.*upgrade"),
        ("ris-testbed record", "other", "is not from"),
        ('"rows": 2', '"rows": 0', r"run\.rows"),
        ('"rows": 2', '"rows": 3', "groups does not fit"),
        ('"seed": 7,', '"seed', "cut short"),
    ],
)
def test_a_bad_header_is_named(copy, old, new, message):
    (copy / "run.json").write_text((copy / "run.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        open_record(copy).channels()


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("kept", [0, 0.01, 0.3, 0.6, 0.9])
def test_estimates_that_were_copied_in_part_are_refused(copy, kept, closed):
    path = copy / "channels.h5"
    data = path.read_bytes()
    if not closed:
        with h5py.File(path, "r+", libver="v110") as file:
            file.swmr_mode = True
            data = path.read_bytes()
    path.write_bytes(data[: int(kept * len(data))])
    with pytest.raises(InputError, match=r"channels\.h5 is damaged or cut short"):
        list(open_record(copy).channels())


def test_estimates_that_declare_an_enormous_size_are_refused(copy):
    with h5py.File(copy / "channels.h5", "r+") as file:
        file["group_count"].resize((10**12,))
    with pytest.raises(InputError, match="shorter than it declares"):
        open_record(copy).channels()


def test_samples_that_were_copied_in_part_are_refused(copy):
    os.truncate(copy / "iq" / "relay-000000.sigmf-data", 2000)
    with pytest.raises(InputError, match=r"relay-000000\.sigmf-data is cut short"):
        iq.IqReader(copy / "iq", open_record(copy).header.run).captures(1)


def test_lines_saved_again_with_other_line_ends_are_not_taken_for_none(tmp_path):
    path = made_up.record(tmp_path, 2) / "cycles.jsonl"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r"))
    with pytest.raises(InputError, match="no line that can be read"):
        list(open_record(tmp_path).lines())
