"""`figures`: every file is made, and the numbers behind them follow the physics."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from controller import InputError
from testbed.studies.figures import runtime
from testbed.studies.figures.catalogue import NAMES, write_figures
from testbed.studies.figures.loop import LOOP_FIGURES
from testbed.studies.monte_carlo import Plan


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runtime, "SUBCARRIERS", (2,))
        assert [path.stem for path in write_figures([], [], Plan(folder, 3, workers=1))] == list(NAMES)
    return folder


def column(path, name, **where):
    with path.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if all(row[key] == str(value) for key, value in where.items())]
    assert rows
    return np.array([float(row[name]) for row in rows])


def test_each_figure_is_a_png_a_pdf_and_a_csv(folder):
    for name in NAMES:
        assert imread(folder / f"{name}.png")[..., :3].std() > 0.05
        pdf = (folder / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF")
        assert b"/Type3" not in pdf
        assert len((folder / f"{name}.csv").read_text().splitlines()) > 2


@pytest.mark.parametrize("method", ["fast", "learned"])
@pytest.mark.parametrize(
    ("name", "sign"),
    [("power-blocked", 1), ("power-clear", 1), ("height", -1), ("elements", 1), ("subcarriers", 1), ("fading", -1)],
)
def test_the_rate_moves_the_right_way(folder, name, sign, method):
    assert (sign * np.diff(column(folder / f"{name}.csv", "rate_bps", method=method, case=1, bits="")) > 0).all()


def test_overhearing_matters_more_under_blockage(folder):
    blocked, clear = (
        column(folder / f"power-{name}.csv", "over_case_1_db", method="random", case=2) for name in ("blocked", "clear")
    )
    assert (blocked > clear).all()
    assert (clear >= 0).all()


def test_the_runtime_table_has_both_solvers_of_the_relaxation(folder):
    for method in ("bnb", "dcp"):
        for name, relaxation in (method, "low rank"), (f"{method}-scs", "SCS"):
            assert (column(folder / "runtime.csv", "median_s", method=name, relaxation=relaxation) > 0).sum() == 2


def test_more_bits_lose_less(folder):
    losses = [-column(folder / "subcarriers.csv", "gain_db", bits=bits).mean() for bits in (1, 2, 3, 4)]
    assert losses == sorted(losses, reverse=True)
    assert losses[0] == pytest.approx(-20 * np.log10(2 / np.pi), abs=1)  # the large-M loss of one bit


def test_the_surface_narrows_the_gap_within_a_pair(folder):
    def gap_db(method):
        ends = (column(folder / "snr-balance.csv", f"{end}_snr_db", method=method) for end in ("relay", "destination"))
        return abs(np.subtract(*ends)).mean()

    assert gap_db("fast") < gap_db("relay-only") / 2


def test_a_slow_method_is_added_from_the_command_line(cli, tmp_path):
    cli("figures", "--only", "matching", "--methods", "bnb+fast", "--draws", 1, "--out", "f", "--workers", 1)
    assert sorted(column(tmp_path / "f" / "matching.csv", "second_hop", method="bnb+fast", case=2)) == [0, 1, 2, 3]
    assert [path.name for path in (tmp_path / "f").glob("*.png")] == ["matching.png"]


def test_one_draw_is_drawn_without_intervals(tmp_path):
    list(write_figures(["fading"], ["dcp+fast"], Plan(tmp_path, 1, workers=1)))
    assert len(column(tmp_path / "fading.csv", "rate_bps", method="dcp+fast", rate_bps_low="")) == 10


@pytest.mark.parametrize(("name", "value"), [("coherence", 500), ("estimators", 20), ("interference", 10)])
def test_a_figure_of_the_loop_goes_on_from_its_journal(tmp_path, monkeypatch, name, value):
    short = replace(LOOP_FIGURES[name], values=(value,))
    monkeypatch.setitem(LOOP_FIGURES, name, short)
    list(write_figures([name], [], Plan(tmp_path, 1, workers=1)))
    losses = column(tmp_path / f"{name}.csv", "loss_db")
    if name == "coherence":  # sounding takes 8% of the time, which costs over 2 of the 29 dB
        assert 2 < min(losses[:2]) <= max(losses[:2]) < min(5, losses[2])
    else:
        assert max(losses) < 1
    monkeypatch.setitem(LOOP_FIGURES, name, replace(short, loss_db=None))
    list(write_figures([name], [], Plan(tmp_path, 1, workers=1)))
    assert column(tmp_path / f"{name}.csv", "loss_db").tolist() == losses.tolist()


@pytest.mark.parametrize(("names", "methods"), [(["power"], []), (["runtime"], ["dpc"])])
def test_an_unknown_name_is_refused_with_the_choices(tmp_path, names, methods):
    with pytest.raises(InputError, match="choose from"):
        list(write_figures(names, methods, Plan(tmp_path, 1)))


def test_decoding_beats_amplifying_and_shared_power_matters_at_a_low_snr(folder):
    def percent(curve):
        return column(folder / "relaying.csv", "percent_of_first", curve=curve, panel="M = 64, N = 16, case I")

    amplified, shared = percent("amplify, equal power"), percent("decode, optimal power")
    assert (amplified < 100).all() and (np.diff(amplified) > 0).all()
    assert shared[0] > 120 and 100 <= shared[-1] < 101


def test_two_half_surfaces_lose_near_the_whole_one_and_win_near_the_second(folder):
    where = {"curve": "two of 64, at 0 and 10 m", "panel": "With a relay half way"}
    near, far = (column(folder / "surfaces.csv", "percent_of_first", value=x_m, **where) for x_m in (1, 10))
    assert near < 100 < far
