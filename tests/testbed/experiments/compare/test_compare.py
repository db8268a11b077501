import csv
import json
import shutil
import signal
import subprocess
import sys
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal as filters
from scipy import stats

from controller import InputError
from testbed import Bench, Lab
from testbed.cli import report
from testbed.cli.compare import command
from testbed.devices.surface import load_surface
from testbed.experiments.compare import rounds
from testbed.experiments.compare.recording import Sample, plan_of
from testbed.experiments.compare.rounds import run_rounds
from testbed.experiments.compare.statistics import Result, half_width
from testbed.experiments.compare.variants import load_variants
from testbed.experiments.loop.solving import Solver
from testbed.views import compare_figure
from testbed.views.compare_summary import rows_of, table

SMALL = [
    *("surface.rows=4", "surface.columns=4", "waveform.fft_size=16", "waveform.dc_guard=1"),
    *("waveform.prefix_samples=8", "waveform.subcarriers=4", "scene.noise_dbm=-131"),
]
STILL = [*SMALL, "scene.coherence_ms=inf"]


def summarise(plan, samples):
    results = [Result(variant) for variant in plan.variants]
    for sample in samples:
        results[sample.variant].add(sample)
    return rows_of(results)


def compared(settings, cycles, seed=0, block=None, warm_up=1):
    variants = load_variants(None, settings)
    plan = plan_of(variants, cycles, seed, block, warm_up, charge_host=False)
    samples = list(run_rounds(variants, plan))
    return {row["variant"]: row for row in summarise(plan, samples)}, samples


def test_the_interval_covers_a_correlated_mean_and_is_students_without_correlation():
    rng = np.random.default_rng(0)
    for correlation in (0, 0.5, 0.8):
        series = filters.lfilter([1], [1, -correlation], rng.normal(size=(1000, 80)))[:, 40:]
        assert 0.91 < np.mean([abs(each.mean()) <= half_width(each) for each in series]) < 0.985
    alternating = np.array([1, -1, 2, -2, 1, -1.5])
    assert half_width(alternating) == pytest.approx(stats.t.ppf(0.975, 5) * stats.sem(alternating))
    assert half_width([1.0]) is None


def test_only_a_variants_own_cycles_enter_its_mean_and_the_rest_are_counted():
    def sample(variant, number, bits, **fields):
        line = {"cycle": 0, "time_s": 0, "status": "ok", "causes": [], "sum_bits_measured": bits} | fields
        return Sample(variant=variant, round=number, **line)

    samples = [sample(0, 0, 6), sample(0, 1, 100), sample(1, 0, 1, warm_up=True), sample(1, 0, 10)]
    samples += [sample(1, 0, 90, stand_in="fast", late=True), sample(1, 0, 50, status="held")]
    samples += [sample(1, 0, None, status="failed"), sample(1, 0, 2, jammed=True), sample(1, 0, 3, doubtful=True)]
    plan = plan_of(load_variants(None, [*SMALL, "solver.method=fast,bnb"]), 2, 0, 1, 1, True)
    row = summarise(plan, samples)[1]
    assert row["rate_bps"] == 10 * 4e6 / 16 / 2
    assert row["difference_db"] == pytest.approx(3.0103)
    counts = ("cycles", "counted", "misses", "stand_ins", "held", "failed", "untrusted", "doubtful", "rounds")
    assert [row[name] for name in counts] == [6, 1, 1, 1, 1, 1, 1, 1, 1]


def test_a_variant_does_not_differ_from_itself_on_a_drifting_bench():
    rows, samples = compared([*SMALL, "topology=link", "solver.method=fast,fast"], 12, warm_up=0)
    assert rows["fast (2)"]["difference_db_low"] < 0 < rows["fast (2)"]["difference_db_high"]
    firsts = Counter(next(sample.variant for sample in samples if sample.round == number) for number in range(12))
    assert min(firsts[0], firsts[1]) >= 3


@pytest.mark.parametrize("setting", ["radios.source.tx_gain_db=-20,-19.5", "scene.source_power_w=6e-7,6.732e-7"])
def test_half_a_decibel_is_measured_whether_the_devices_stay_open_or_not(setting):
    bench = [*SMALL[:2], "scene.noise_dbm=-131", "scene.coherence_ms=inf", "topology=link"]
    row = list(compared([*bench, setting], 5, warm_up=0)[0].values())[1]
    assert row["difference_db"] == pytest.approx(0.5, abs=0.25)


def test_methods_cases_and_elements_take_turns_on_one_bench_and_each_block_starts_cold(monkeypatch):
    solve, starts = Solver.solve, []
    monkeypatch.setattr(
        Solver, "solve", lambda *arguments: (starts.append((found := solve(*arguments)).given.start), found)[1]
    )
    rows, _ = compared([*STILL, "solver.method=fast,greedy,random", "surface.active_elements=16,4"], 2, warm_up=1)
    gains_db = {label.replace("active_elements ", ""): row["difference_db"] for label, row in rows.items()}
    assert abs(gains_db["greedy, 16"]) < 2 and gains_db["fast, 4"] < -4 and gains_db["random, 16"] < -4
    assert [start is None for start in starts] == [True, False] * 8
    rows, _ = compared([*STILL, "solver.case=1,2", "scene.relay_power_w=2e-8"], 2, seed=1, warm_up=0)
    assert rows["case 2"]["counted"] == 2 and rows["case 2"]["difference_db"] > 1


@pytest.mark.parametrize(("objective", "least_db"), [("min-rate", 2), ("null", 5)])
def test_the_greedy_search_seeks_a_broadcasts_objective(objective, least_db):
    broadcast = ["topology=broadcast", 'receivers=["a","b"]', f"solver.objective={objective}"]
    rows, _ = compared([*STILL, *broadcast, "solver.method=random,greedy"], 2, warm_up=0)
    assert rows["greedy"]["counted"] == 2 and rows["greedy"]["difference_db"] > least_db


def test_a_device_that_comes_back_costs_no_cycle(monkeypatch):
    measure, calls = Lab.measure, iter(range(99))

    def failing(lab, *links):
        if next(calls) == 1:
            raise OSError("the cable is out")
        return measure(lab, *links)

    monkeypatch.setattr(Lab, "measure", failing)
    settings = [*STILL, "topology=link", "solver.method=greedy", "solver.bits=1,2"]
    assert [row["counted"] for row in compared(settings, 2, block=2, warm_up=0)[0].values()] == [2, 2]


def test_a_radio_that_is_away_for_seconds_costs_one_cycle_at_most_and_one_that_stays_away_ends_it(monkeypatch):
    settings = [*STILL, "topology=link", "solver.bits=1,2"]
    rows, samples = compared([*settings, 'faults.radio_outages=[["destination", 0.6, 3]]'], 6)
    assert np.diff([sample.time_s for sample in samples]).max() > 2
    assert [row["cycles"] for row in rows.values()] == [6, 6] and sum(row["counted"] for row in rows.values()) >= 11
    monkeypatch.setattr(rounds, "PATIENCE_S", 1)
    with pytest.raises(OSError, match="destination"):
        compared([*settings, 'faults.radio_outages=[["destination", 0.6, 30]]'], 6)


def test_a_comparison_that_is_cut_anywhere_and_resumed_is_the_same(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(rounds, "CYCLES_AN_OPENING", 8)
    monkeypatch.setattr(compare_figure, "draw", lambda *_: None)
    log = tmp_path / "compare.jsonl"

    def run(*more):
        settings = [*SMALL, "topology=link", "radios.source.tx_gain_db=-20,-10", *more]
        command(settings=settings, cycles=5, out=tmp_path, repeatable=True)
        return capsys.readouterr().out, log.read_bytes(), (tmp_path / "summary.csv").read_text()

    whole = run()
    for share in (0.15, 0.62, 0.99, 1):
        log.write_bytes(whole[1][: int(share * len(whole[1]))])
        assert run() == whole
    with pytest.raises(InputError, match=r"with loop\.tracking = True"):
        run("loop.tracking=false")


def test_without_repeatable_it_goes_on_with_exactly_the_cycles_that_are_left():
    variants = load_variants(None, [*STILL, "topology=link", "solver.bits=1,2"])
    plan = plan_of(variants, 4, 0, 2, 1, charge_host=True)
    first = list(islice(run_rounds(variants, plan), 5))
    samples = first + list(run_rounds(variants, plan, first))
    assert [row["cycles"] for row in summarise(plan, samples)] == [4, 4] and len(samples) == 12 + 1
    assert (np.diff([sample.time_s for sample in samples]) > 0).all()


def test_a_numeric_key_gives_a_curve_for_each_method_and_differences_within_each_value(tmp_path, monkeypatch):
    variants = load_variants(None, ["surface.active_elements=64,16,36", "solver.method=fast,random"])
    results = [Result(variant) for variant in plan_of(variants, 4, 0, 1, 1, True).variants]
    for index, (result, bits) in enumerate(zip(results, [480, 192, 288, 144, 384, 160], strict=True)):
        for number, drift in enumerate([-30, 30, -20, 20]):
            line = {"cycle": 0, "time_s": 0, "status": "ok", "sum_bits_measured": bits + drift}
            result.add(Sample(variant=index, round=number, **line))
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (figures.append(figure), path.touch()))
    compare_figure.draw(results, tmp_path / "compare.png")
    rates, differences = ({bars.get_label(): bars for bars in axes.containers} for axes in figures[0].axes)
    for label, bits in {"fast": [288, 384, 480], "random": [144, 160, 192]}.items():
        np.testing.assert_allclose(rates[label].lines[0].get_xydata().T, [[16, 36, 64], np.array(bits) * 0.03125])
        assert all(low[1] < high[1] for low, high in rates[label].lines[2][0].get_segments())
    (within,) = differences.values()
    assert within.lines[0].get_xydata()[:, 1] == pytest.approx(3.0103 / 48 * np.array([-144, -224, -288]), rel=1e-4)
    row = rows_of(results)[3]
    assert row["within_baseline"] == "active_elements 16, fast"
    assert row["within_difference_db_low"] == pytest.approx(-3 * 3.0103, rel=1e-4)  # the drift cancels


def test_values_of_different_objectives_are_named_and_never_subtracted():
    variants = load_variants(None, ["topology=broadcast", 'receivers=["a", "b"]', "solver.objective=secrecy,null"])
    results = [Result(variant) for variant in plan_of(variants, 1, 0, 1, 1, True).variants]
    for result in results:
        result.add(Sample(variant=0, round=0, cycle=0, time_s=0, status="ok", value_measured=16))
    secrecy, null = rows_of(results)
    assert (secrecy["rate_bps"], null["rate_bps"], null["value"], null["difference_db"]) == (1e6, None, 16, None)
    assert "secrecy bound bit/s" in table(results) and "null dB" in table(results)


def test_tracking_is_compared_by_the_data_of_whole_blocks(capsys):
    settings = ["scene.coherence_ms=inf", "topology=link", "waveform.sample_rate_hz=2e6"]
    command(settings=settings, tracking=True, seconds=0.12, rounds=1, repeatable=True, as_json=True)
    rows = {row["variant"]: row for row in map(json.loads, capsys.readouterr().out.splitlines())}
    assert list(rows) == ["tracking", "frozen", *(f"every {ms} ms" for ms in (100, 250, 500, 1000)), "at rest"]
    for row in rows.values():
        assert row["delivered_bps"] == pytest.approx(row["data.delivered_bits"] / 0.12)
    assert rows["frozen"]["delivered_bps"] > 1.2 * rows["at rest"]["delivered_bps"]
    assert sum(row["is_best_period"] for row in rows.values()) == 1


@pytest.mark.parametrize("sample", ["sample_v1", "sample_v2"])
def test_report_opens_a_comparison_of_each_version(tmp_path, capsys, sample):
    """The sample is as `compare` wrote it, and must open for ever: never make it again."""
    folder = shutil.copytree(Path(__file__).with_name(sample), tmp_path / "old")
    with (folder / "summary.csv").open() as file:
        released = list(csv.DictReader(file))
    report.command(folder, as_json=True)
    for old, new in zip(released, map(json.loads, capsys.readouterr().out.splitlines()), strict=True):
        assert list(new)[: len(old)] == list(old)  # for scripts that count columns
        for name, text in old.items():
            assert text in (str(new[name] or ""), str(new[name])) or new[name] == pytest.approx(float(text)), name
    assert (folder / "compare.png").stat().st_size > 10_000


def test_the_active_elements_are_a_block_in_the_centre():
    bench = Bench().changed({"surface.active_elements": 16})
    assert np.array_equal(~load_surface(bench.surface, 2.4e9).dead.reshape(8, 8), np.pad(np.ones((4, 4), bool), 2))
    with pytest.raises(InputError, match="only 64 elements"):
        bench.changed({"surface.active_elements": 65})


def test_lists_split_outside_brackets_and_none_leaves_a_key_out():
    variants = load_variants(None, ["surface.dead=[],[[1, 1],[2,2]]", "loop.groups=none,16"])
    assert [(len(v.bench.surface.dead), v.bench.loop.groups) for v in variants] == [
        (0, None),
        (0, 16),
        (2, None),
        (2, 16),
    ]
    assert all(variant.opening == variants[0].opening for variant in variants)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["surface.rows=4,8"], "rewiring.*active_elements"),
        (["surface.bits=1,2"], "rewiring.*solver.bits"),
        (["topology=relay,link"], "rewiring"),
        (["solver.bits=1"], "nothing to compare"),
        (["solver.bits=1,"], "spare comma"),
        (["solver.bits=1", "solver.bits=2"], "given twice"),
        (["solver.method=fast,quick"], "choose from"),
        (["solver.bit=1,2"], "nearest valid key is solver.bits"),
        (["solver.bits=2,3"], "only 4 states"),
    ],
)
def test_what_cannot_be_compared_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        compared(settings, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to one process")
def test_ctrl_c_keeps_what_was_measured_and_the_folder_is_not_written_over(cli, tmp_path):
    arguments = ["compare", *(f"--set={each}" for each in (*STILL, "solver.bits=1,2")), "--out", "out", "--block", "1"]
    command = [sys.executable, "-m", "testbed", *arguments, "--cycles", "100000"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if " left" in line)
        process.send_signal(signal.SIGINT)
        printed, errors = process.communicate()
    assert process.returncode == 130 and "dB over bits 1" in printed, errors
    lines = [json.loads(line) for line in (tmp_path / "out/compare.jsonl").read_text().splitlines()]
    with (tmp_path / "out/summary.csv").open() as file:
        counted = sum(int(row["counted"]) for row in csv.DictReader(file))
    assert counted == sum(line["outcome"] == "counted" for line in lines) > 0
    assert (tmp_path / "out/compare.png").stat().st_size > 10_000
    assert "--cycles 100000" in cli(*arguments, status=2).stderr
