import random
import re
from pathlib import Path

import pytest

from controller import InputError
from testbed import Bench, load_bench, run_cycles
from testbed.bench.file import keys, load_with_settings
from testbed.bench.presets import PRESETS, preset
from testbed.bench.template import write_bench
from testbed.bench.topology import unused_keys

SAMPLE = Path(__file__).with_name("version1.toml")
TEXT = SAMPLE.read_text(encoding="utf-8")


def test_a_version_1_file_opens_whole_and_runs():
    bench = load_bench(SAMPLE)
    assert (bench.name, bench.surface.dead, bench.radios.source.tx_gain_db) == ("Bench 3, café side", ((1, 2),), -22.5)
    (line,) = run_cycles(bench, 1, charge_host=False)
    assert (line["status"], line["groups"], len(line["matching"])) == ("ok", 12, 20)
    assert {state for slot in line["states"] for state in slot} <= {0, 2, 4, 6}
    assert [slot[1] for slot in line["states"]] == [0, 0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_editors_file_reads_like_a_clean_one(tmp_path, encoding, line_end):
    (tmp_path / "b.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert load_bench(tmp_path / "b.toml") == load_bench(SAMPLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[loop]\ndeadline = 5", "unknown key loop.deadline; the nearest valid key is loop.deadline_ms"),
        ("[solver]\ncoherence_ms = 5", "nearest valid key is scene.coherence_ms"),
        ("[surfce]\nrows = 4", "nearest valid key is surface"),
        ("[surface]\nbits = 9", "surface.bits = 9"),
        ("[surface]\nrows = true", "surface.rows = True"),
        ("[scene]\ncoherence_ms = nan", "scene.coherence_ms"),
        ("[solver]\nmethod = 'fsat'", "fast"),
        ("[waveform]\nsubcarriers = 60", "at most 52"),
        ("[loop]\ndeadline_ms = 0,5", "decimals with a point"),
        ("[radios.relay]\nuri = 'ip:127.0.0.1:1'", "give radios.source.uri"),
        ("version =\xa01", "'version =\\xa01'"),
        (" \n", "is empty"),
        ("loop = 3", "must be a table"),
        ("version = 2", "upgrade"),
    ],
)
def test_a_fault_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "b.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"(?s)b\.toml.*{re.escape(message)}"):
        load_bench(tmp_path / "b.toml")


def test_a_mangled_file_is_read_or_refused_and_nothing_else(tmp_path):
    rng, outcomes = random.Random(0), set()
    for _ in range(400):
        at = rng.randrange(len(TEXT))
        insert = rng.choice(["", "-", "[", "]", '"', "1e999", "nan", "\n", "{}", "=", "9" * 30, "\0", "."])
        (tmp_path / "b.toml").write_text(TEXT[:at] + insert + TEXT[at + rng.randrange(4) :], encoding="utf-8")
        try:
            outcomes.add(type(load_bench(tmp_path / "b.toml")))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {Bench, InputError}


@pytest.mark.parametrize("name", PRESETS)
def test_what_init_writes_reads_back_and_shows_every_key(tmp_path, name):
    write_bench(preset(name), tmp_path / "b.toml")
    assert load_bench(tmp_path / "b.toml").model_dump() == preset(name).model_dump()
    text = (tmp_path / "b.toml").read_text()
    tables = {table: names for table, names in unused_keys(preset(name).topology).items() if names is not True}
    unused = [f"{table}.{key}" for table, names in tables.items() for key in names]
    unused += [key for key in keys() if key.startswith("instrument") and not preset(name).instrument]
    assert [key for key in keys() if key.split(".")[-1] not in text and key not in unused] == []


def test_init_never_replaces_a_file_unasked(cli, tmp_path):
    (tmp_path / "bench.toml").write_text("mine")
    assert "--force" in cli("init", status=2).stderr
    assert (tmp_path / "bench.toml").read_text() == "mine"


@pytest.mark.parametrize("typed", [r"'cal\table.csv'", r'"cal\\table.csv"', r"""'".\cal\table.csv"'"""])
def test_a_windows_path_works_anywhere(tmp_path, typed):
    (tmp_path / "bench.toml").write_text(f"[surface]\ncalibration = {typed}")
    assert load_bench(tmp_path / "bench.toml").surface.calibration == str(tmp_path / "cal" / "table.csv")


@pytest.mark.parametrize("letter", "tnrbfUx")
@pytest.mark.parametrize("key", ["surface.calibration", "surface.wiring_map", "solver.model", "surface.port"])
def test_a_backslash_in_double_quotes_is_never_taken_for_an_escape(tmp_path, key, letter):
    (tmp_path / "bench.toml").write_text(f'{key} = "lab\\{letter}1"')
    with pytest.raises(InputError, match="single quotes"):
        load_bench(tmp_path / "bench.toml")


def test_another_scene_preset_replaces_the_first_and_keeps_the_users_own_keys(tmp_path):
    office = Bench().changed({"scene.preset": "office", "scene.noise_dbm": -80, "faults.burst_db": 7})
    write_bench(office, tmp_path / "bench.toml")
    wanted = Bench().changed({"scene.noise_dbm": -80, "faults.burst_db": 7})
    for bench in (
        office.changed({"scene.preset": "lab"}),
        load_with_settings(tmp_path / "bench.toml", ["scene.preset=lab"]),
    ):
        assert bench.model_dump() == wanted.model_dump()
