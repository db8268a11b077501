"""`sweep`, from the command line and as a library."""

import csv
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from controller import InputError, solve
from testbed.studies.journal import trial_digest
from testbed.studies.monte_carlo import Plan
from testbed.studies.parameter_sweep import open_source, parse_settings, sweep
from testbed.studies.trial import KEYS, Trial

SMALL = Trial(elements=4, subcarriers=2)
BASELINES = ["relay-only", "random"]
STUDY = ("sweep", "--set", "elements=4,9", "--case", "1,2", "--methods", "random,fast,dcp", "--draws", 3)


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def tables(folder):
    return [(folder / name).read_bytes() for name in ("summary.csv", "draws.csv")]


def run(folder, grid=None, methods=BASELINES, draws=5, base=SMALL, stored=None, seed=0):
    """The summary, and how many results came from the journal."""
    calls = []
    plan = Plan(folder, draws, seed, workers=1, progress=lambda done, total: calls.append((done, total)))
    summary = sweep(base, grid or {}, methods, plan, stored)
    assert calls[-1][0] == calls[-1][1]
    return summary, calls[0][0]


def test_the_summary_is_what_scipy_makes_of_the_draws(tmp_path):
    (_, summary), _ = run(tmp_path, draws=12)
    draws = rows(tmp_path / "draws.csv")
    alone, helped = (np.array([float(row["sum_bits"]) for row in draws if row["method"] == name]) for name in BASELINES)
    gain = stats.ttest_rel(helped, alone).confidence_interval()
    assert [summary["gain_db_low"], summary["gain_db_high"]] == pytest.approx(np.array(gain) * 3.0103 / 2, rel=1e-4)
    rate = stats.ttest_1samp(helped * 7500, 0).confidence_interval()
    assert [summary["rate_bps_low"], summary["rate_bps_high"]] == pytest.approx(rate)


def test_every_point_sees_the_same_fading(tmp_path):
    run(tmp_path, {"power_dbm": [30, 40]}, ["relay-only"])
    weak, strong = np.array([float(row["sum_bits"]) for row in rows(tmp_path / "draws.csv")]).reshape(2, 5)
    assert strong - weak == pytest.approx(2 * np.log2(10), abs=1e-3)
    assert len(set(weak)) == 5


def test_no_method_passes_the_bound_on_any_draw(tmp_path):
    run(tmp_path, {"case": [2]}, ["bound", "fast", "dcp", "bnb", "learned", *BASELINES], draws=2)
    bound, *others = np.array([float(row["sum_bits"]) for row in rows(tmp_path / "draws.csv")]).reshape(7, 2)
    assert (bound >= others).all()


def test_only_new_work_is_done(tmp_path):
    assert run(tmp_path, {"taps": [1]})[1] == 0
    assert run(tmp_path, {"taps": [3, 1]}, draws=7)[1] == 10
    run(tmp_path / "afresh", {"taps": [3, 1]}, draws=7)
    assert tables(tmp_path) == tables(tmp_path / "afresh")
    assert run(tmp_path, {"taps": [1]}, seed=1)[1] == 0
    assert run(tmp_path, {"taps": [1]}, base=SMALL.changed(noise_dbm=0))[1] == 0


def test_a_journal_cut_short_costs_only_its_last_result(tmp_path):
    run(tmp_path)
    whole, journal = tables(tmp_path), tmp_path / "journal.jsonl"
    journal.write_bytes(b"\xff\x00\n[1]\n" + journal.read_bytes()[:-20])
    assert run(tmp_path)[1] == 9
    assert run(tmp_path)[1] == 10
    assert tables(tmp_path) == whole


def test_an_edited_method_is_run_again(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    digests = set()
    for text in ("solve = min", "solve = max"):
        (tmp_path / "my_method.py").write_text(text)
        (tmp_path / "my.onnx").write_text(text)
        digests.add(trial_digest(Trial(method="my_method:solve")))
        digests.add(trial_digest(Trial(method="learned", model=str(tmp_path / "my.onnx"))))
    assert len(digests) == 4


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize(("stop", "whom"), [("SIGINT", "killpg"), ("SIGKILL", "kill")])
def test_it_goes_on_after_an_interruption(tmp_path, stop, whom):
    study = ["sweep", "--set", "elements=4", "--methods", "relay-only,random", "--draws", "20000", "--workers", "2"]
    journal = tmp_path / "sweep" / "journal.jsonl"
    with subprocess.Popen(
        [sys.executable, "-m", "testbed", *study],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 20_000):
            time.sleep(0.05)
        getattr(os, whom)(process.pid, getattr(signal, stop))
        errors = process.communicate(timeout=120)[1]  # returns only when the workers have gone too
    assert "Traceback" not in errors
    assert ("same command" in errors) == (stop == "SIGINT")
    assert run(tmp_path / "sweep", base=Trial(elements=4), draws=100)[1] > 100
    run(tmp_path / "afresh", base=Trial(elements=4), draws=100)
    assert tables(tmp_path / "sweep") == tables(tmp_path / "afresh")


@pytest.fixture
def scheduler():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, processes=True, **options) as cluster:
        yield cluster


def test_the_numbers_do_not_depend_on_the_workers(cli, tmp_path, scheduler):
    printed = cli(*STUDY, "--out", "one", "--workers", 1).stdout
    assert "dB over random" in printed
    assert cli(*STUDY, "--out", "two", "--workers", 2).stdout == printed.replace(f"one{os.sep}", f"two{os.sep}")
    cli(*STUDY, "--out", "dask", "--scheduler", scheduler.scheduler_address)
    assert tables(tmp_path / "one") == tables(tmp_path / "two") == tables(tmp_path / "dask")
    assert len(rows(tmp_path / "dask" / "draws.csv")) == 36
    assert scheduler.scheduler.n_tasks > 0


def test_a_bench_file_gives_the_scene_and_the_sizes(tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text(
        "[surface]\nrows = 2\ncolumns = 3\n[waveform]\nsubcarriers = 6\n[scene]\ntaps = 5\n[solver]\ncase = 2"
    )
    base, stored = open_source(path)
    assert stored is None
    assert (base.elements, base.subcarriers, base.case, base.bits, base.scene.taps) == (6, 6, 2, 2, 5)
    (row,), _ = run(tmp_path, methods=["random"], base=base)
    assert row["rate_bps"] == pytest.approx(row["sum_bits"] * 4e6 / 64 / 2)


def test_stored_channels_are_swept(tmp_path):
    draws = [Trial(elements=5, subcarriers=3).channels(7, draw) for draw in range(4)]
    arrays = {name: [getattr(draw, name) for draw in draws] for name in ("g_sr", "h_sir", "g_rd", "h_rid")}
    np.savez(tmp_path / "lab.npz", **arrays, noise_power_w=1e-12, source_power_w=1, relay_power_w=1)
    base, stored = open_source(tmp_path / "lab.npz")
    expected = np.mean([solve(draw, "relay-only").sum_bits for draw in draws])
    (same, noisy), _ = run(tmp_path, {"noise_dbm": [-90, -80]}, ["relay-only"], 4, base, stored)
    assert [same["sum_bits"], noisy["sum_bits"]] == pytest.approx([expected, expected - 3 * np.log2(10)], abs=1e-3)
    assert run(tmp_path, {"noise_dbm": [-90]}, ["relay-only"], 4, base, list(stored)[::-1])[1] == 0
    for grid, count, message in [({"taps": [1]}, 4, "fix taps"), ({}, 5, "holds 4"), ({"case": [2]}, 4, "h_sid")]:
        with pytest.raises(InputError, match=message):
            run(tmp_path, grid, ["random"], count, base, stored)


def test_settings_are_read_as_typed():
    typed = [
        "bits=1, none,1",
        "scene.surface_m=[0,1,2],[0,1,3]",
        "preset=lab",
        "leak_loss_db = 3.5,inf",
        r"model=C:\a.onnx",
    ]
    assert list(parse_settings(typed).values()) == [
        [1, None],
        [[0, 1, 2], [0, 1, 3]],
        ["lab"],
        [3.5, np.inf],
        [r"C:\a.onnx"],
    ]
    moved = Trial().changed(**{"surface_m.z": 5, "surface_m": [1, 2, 3], "preset": "lab"})
    assert (moved.scene.surface_m, moved.scene.taps) == ((1, 2, 5), 3)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(KEYS), st.lists(st.sampled_from([*"019.,-[]{}=\"' e\n", "none", "inf", "nan", "true"]), max_size=6)
)
def test_any_text_is_a_setting_or_is_refused(key, pieces):
    try:
        trials = [SMALL.changed(**{key: value}) for value in parse_settings([f"{key}={''.join(pieces)}"])[key]]
    except InputError as error:
        assert key.partition(".")[0] in str(error)
    else:
        assert trials


@pytest.mark.parametrize(
    ("assignments", "methods", "message"),
    [
        (["elemnts=4"], BASELINES, "the nearest is elements"),
        (["elements"], BASELINES, "lacks a value"),
        (["elements=0"], BASELINES, "elements = 0"),
        (["elements=4", "elements=8"], BASELINES, "set twice"),
        (["elements=16384", "subcarriers=4096"], BASELINES, "at most 4,194,304"),
        (["surface_m=[0,0,0]"], BASELINES, "the same place"),
        (["power_dbm=1", "relay_power_w=1"], BASELINES, "sets both"),
        (["method=fast"], BASELINES, "--methods"),
        (["model=a.onnx"], BASELINES, "add it to --methods"),
        ([], ["fats"], "choose from fast"),
        (["subcarriers=64"], ["bnb"], "use the method fast"),
    ],
)
def test_bad_settings_are_refused(tmp_path, assignments, methods, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, parse_settings(assignments), methods)


def test_a_users_own_files_are_not_replaced(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="another --out"):
        run(tmp_path)
    with pytest.raises(InputError, match="name a folder"):
        run(tmp_path / "summary.csv")
    assert (tmp_path / "summary.csv").read_text() == "mine"


def bench_rate(tmp_path, text, grid=None):
    (tmp_path / "bench.toml").write_text(text)
    return run(tmp_path, grid, ["relay-only"], 2, open_source(tmp_path / "bench.toml")[0])[0]


@pytest.mark.parametrize(("carrier_hz", "gain_db"), [(2.4e9, -20), (1.2e9, -20), (2.4e9, -30)])
def test_a_plain_link_in_free_space_has_the_rate_of_friis(tmp_path, carrier_hz, gain_db):
    (row,) = bench_rate(
        tmp_path,
        f'topology = "link"\n[waveform]\ncarrier_hz = {carrier_hz}\n[radios.source]\ntx_gain_db = {gain_db}\n'
        '[scene]\npreset = "room"\nscatterers = 0\nantenna = "isotropic"\nsource_power_w = 1e-6\nnoise_dbm = -120\n'
        "source_m = [-2, -1, 1]\ndestination_m = [2, -1, 1]\n",
    )
    snr = 1e9 * 10 ** ((gain_db + 20) / 10) * (299_792_458 / carrier_hz / (4 * np.pi * 4)) ** 2
    assert row["rate_bps"] == pytest.approx(48 * np.log2(1 + snr) * 4e6 / 64, rel=1e-3)


def test_the_benchs_sample_rate_sets_how_selective_its_room_is(tmp_path):
    spreads = []
    for sample_rate_hz in (2e6, 20e6):
        (tmp_path / "bench.toml").write_text(f'[waveform]\nsample_rate_hz = {sample_rate_hz}\n[scene]\npreset = "room"')
        direct = open_source(tmp_path / "bench.toml")[0].channels(0, 0).g_sr
        spreads.append(np.abs(np.diff(direct)).mean())
    assert spreads[1] == pytest.approx(10 * spreads[0], rel=0.5)


def test_a_broadcast_is_not_swept_as_a_relay(tmp_path):
    with pytest.raises(InputError, match="is a broadcast"):
        bench_rate(tmp_path, 'topology = "broadcast"\nreceivers = ["a", "b"]')


def test_relay_power_and_matching_are_swept(tmp_path):
    grid = parse_settings(["relay=decode,amplify", "power=equal,optimal", "matching=best,none"])
    summary, _ = run(tmp_path, grid, ["random"], base=SMALL.changed(power_dbm=-45))
    bits = np.reshape([row["sum_bits"] for row in summary], (2, 2, 2))
    assert (bits[0] > bits[1]).all() and (bits[:, 1] > bits[:, 0]).all() and (bits[..., 0] > bits[..., 1]).all()
    for method, message in ("dcp", "dcp cannot serve"), ("bound", "the bound is for a relay that decodes"):
        with pytest.raises(InputError, match=message):
            run(tmp_path, grid, [method])
