import csv
import json

import numpy as np
import pytest
from scipy.io import loadmat

from controller import InputError, solve
from testbed.channel_files import export, read_channels
from testbed.channel_files.answers import solve_draws
from testbed.cli.main import main
from tests.testbed.channel_files.samples import NAMES, SAVERS, gains, save_npz, save_v5


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """`solve --json` in this process, which has the solver loaded already."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    save_npz(tmp_path / "in.npz", gains())

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["solve", *arguments, "--json"])
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return err if status else [json.loads(line) for line in out.splitlines()]

    return run


def test_every_format_gives_the_same_answer(run, tmp_path):
    answers = []
    for save in SAVERS:
        save(tmp_path / "channels", gains())
        answers.append(run("channels", "--case", "2", "--bits", "2"))
    assert len(answers[0]) == 3 and answers == answers[:1] * len(SAVERS)


@pytest.mark.parametrize("case", [1, 2])
def test_a_line_is_worth_what_it_says_and_lies_under_its_bound(run, tmp_path, case):
    save_v5(tmp_path / "in.mat", {**gains(1), "source_power_w": 3.0, "noise_power_w": 9.0})
    options = ("--noise-power-w", "0.5", "--subcarrier-spacing-hz", "1e3", "--bits", "2", "--bound")
    (line,) = run("in.mat", "--case", str(case), *options)
    g_sr, h_sir, g_rd, h_rid, h_sid = (gains(1)[name][0] for name in NAMES)
    v1, v2 = np.exp(1j * np.array(line["phases_rad"]))
    relay, forward = 6 * abs(g_sr + h_sir @ v1) ** 2, 2 * abs(g_rd + h_rid @ v2) ** 2
    overheard = 6 * abs(h_sid @ v1) ** 2 * (case == 2)
    assert line["sum_bits"] == pytest.approx(
        np.log2(1 + np.minimum(relay, overheard + forward[line["matching"]])).sum()
    )
    assert line["rate_bps"] == pytest.approx(500 * line["sum_bits"])
    assert np.allclose(1j ** np.array(line["states"]), [v1, v2])
    assert line["sum_bits"] <= line["upper_bound_bits"]


@pytest.mark.parametrize("bits", [(), ("--bits", "1")])
def test_out_holds_the_printed_answers_in_each_format(run, tmp_path, bits):
    for suffix in ("npz", "mat", "csv"):
        lines = run("in.npz", "--out", f"out.{suffix}", *bits)
    with np.load("out.npz") as file:
        arrays, matlab = dict(file), loadmat("out.mat")
    for name in ("sum_bits", "matching", "phases_rad", *["states"] * bool(bits)):
        assert arrays[name].tolist() == matlab[name].squeeze().tolist() == [line[name] for line in lines]
    assert np.array_equal(matlab["matching_from_1"], arrays["matching"] + 1)
    for row, line in zip(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()), lines, strict=True):
        assert float(row["sum_bits"]) == line["sum_bits"]
        assert [int(row[f"matching_{p}"]) for p in range(4)] == line["matching"]
        assert [float(row[f"slot2_phases_rad_{m}"]) for m in range(6)] == line["phases_rad"][1]


def test_ctrl_c_keeps_the_answers_so_far(run, monkeypatch):
    def interrupted(*arguments, **options):
        yield next(solve_draws(*arguments, **options))
        raise KeyboardInterrupt

    monkeypatch.setattr("testbed.channel_files.answers.solve_draws", interrupted)
    run("in.npz", "--out", "out.mat", status=130)
    assert loadmat("out.mat")["phases_rad"].shape == (1, 2, 6)


@pytest.mark.parametrize("name", ["saved.npz", "saved.mat"])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 3, 3), (3, 3, 3), (2, 3, 1)])
def test_saved_channels_read_back_whatever_their_shape(tmp_path, name, sizes):
    save_npz(tmp_path / "in.npz", {**gains(*sizes), "relay_power_w": np.arange(sizes[0]) + 2})
    draws = read_channels(tmp_path / "in.npz", "knm")
    export.write_channels(tmp_path / name, draws)
    np.testing.assert_equal([c.links for c in read_channels(tmp_path / name)], [c.links for c in draws])


def test_a_bench_gives_its_measured_states(run, tmp_path):
    (tmp_path / "states.csv").write_text("state,magnitude,phase_deg\n0,0.9,20\n1,0.5,170\n")
    (tmp_path / "bench.toml").write_text('[surface]\nbits = 1\ncalibration = "states.csv"\n')
    table = np.array([0.9, 0.5]) * np.exp(1j * np.radians([20, 170]))
    line = run("in.npz", "--bench", "bench.toml")[0]
    assert np.allclose(line["magnitudes"] * np.exp(1j * np.array(line["phases_rad"])), table[line["states"]])
    assert line["sum_bits"] == pytest.approx(solve(read_channels("in.npz")[0], state_table=table).sum_bits)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.npz", "absent.npz: No such file"),
        ("in.npz --out in.npz", "would replace"),
        ("in.npz --out a.mat --save-channels a.mat", "would replace"),
        ("in.npz --out a.xlsx", "must end in"),
        ("in.npz --out absent/a.csv", "a folder that exists"),
        ("in.npz --method best", "unknown method"),
        ("in.npz --axes xy", "not an order"),
        ("in.npz --axes nm", "add k"),
        ("in.npz --var h_sir", "NAME=YOURS"),
        ("in.npz --var h=h_sir", "cannot set h;"),
        ("in.npz --noise-power-w nan", "noise_power_w"),
        ("in.npz --method learned --model absent.onnx", "absent.onnx"),
        ("in.npz --model absent.onnx", "--method learned"),
        (".", "has no patterns.csv"),
        (". --out patterns.csv", "would replace"),
    ],
)
def test_bad_arguments_are_refused_and_nothing_is_written(run, tmp_path, arguments, message):
    before = (tmp_path / "in.npz").read_bytes()
    assert message in run(*arguments.split(), status=2)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_case_2_needs_the_overheard_link(tmp_path):
    save_npz(tmp_path / "in.npz", {name: array for name, array in gains().items() if name != "h_sid"})
    with pytest.raises(InputError, match="case 2 needs h_sid"):
        next(solve_draws(read_channels(tmp_path / "in.npz"), 2, False))


def test_the_program_prints_a_summary(cli, tmp_path):
    save_npz(tmp_path / "in.npz", {name: np.full((1, 1), 3**0.5) for name in NAMES})
    assert cli("solve", "in.npz", "--method", "relay-only").stdout.splitlines() == [
        "in.npz: draws 1, subcarriers 1, elements 1",
        "draw 0: 2.000 bits, 15.00 kbit/s",
    ]


@pytest.mark.parametrize("names", [("g_sd", "h_sid"), ("g_sr", "h_sir")])
def test_a_plain_link_is_solved_and_exported_with_one_slot(run, tmp_path, names):
    save_npz(tmp_path / "link.npz", dict(zip(names, (np.ones(3), np.full((3, 2), 1j)), strict=True)))
    (answer,) = run("link.npz", "--bits", "2", "--bound", "--out", "a.csv", "--save-channels", "saved.mat")
    assert answer["states"] == [[3, 3]] and answer["matching"] == [0, 1, 2]
    assert answer["sum_bits"] == pytest.approx(3 * np.log2(10))
    assert answer["upper_bound_bits"] == pytest.approx(answer["sum_bits"], rel=1e-3)
    assert answer["rate_bps"] == pytest.approx(15e3 * answer["sum_bits"])
    assert "slot2" not in (tmp_path / "a.csv").read_text()
    saved = loadmat(tmp_path / "saved.mat")
    assert {"g_sd", "h_sid"} <= set(saved) and not {"g_sr", "relay_power_w"} & set(saved)
    assert run("saved.mat", "--bits", "2", "--bound") == [answer]
    refusal = run("link.npz", "--case", "2", status=2)
    assert "plain link" in refusal and "relay" not in refusal


def test_an_amplifying_relays_line_holds_its_powers(run, tmp_path):
    line = run("in.npz", "--relay", "amplify", "--power", "optimal", "--out", "answers.csv")[0]
    g_sr, h_sir, g_rd, h_rid, _ = (gains()[name][0] for name in NAMES)
    v1, v2 = np.exp(1j * np.array(line["phases_rad"]))
    a = line["power"][0] * abs(g_sr + h_sir @ v1) ** 2
    b = (line["power"][1] * abs(g_rd + h_rid @ v2) ** 2)[line["matching"]]
    assert line["sum_bits"] == pytest.approx(np.log2(1 + a * b / (a + b + 1)).sum())
    assert "slot2_power_0" in (tmp_path / "answers.csv").read_text()
    assert "--bound is for" in run("in.npz", "--power", "optimal", "--bound", status=2)
