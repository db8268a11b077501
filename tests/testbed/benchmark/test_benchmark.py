import json

import numpy as np
import pytest

from controller import Channels, solve
from sim.scene import Scene
from testbed.benchmark import tables
from testbed.benchmark.trial import Workload
from tests.controller.problems import loss_db, random_links


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.parametrize("peer", tables.PEERS)
def test_the_peers_are_fair_rivals(peer, case):
    pytest.importorskip("pymanopt", reason="needs the extra benchmark")
    losses = []
    for seed in range(5):
        channels = Channels.from_links(links := random_links(seed, 3, 6, 30, rank=2))
        ours, theirs = (solve(channels, method, case).sum_bits for method in ("fast", tables.PEERS[peer]))
        losses.append(loss_db(ours, theirs, links))
    assert min(losses) > -0.03
    assert np.median(losses) < 0.1


def test_every_solver_gets_the_same_draws(cli, tmp_path):
    (tmp_path / "mine.py").write_text("import controller\nf = lambda c, case: controller.solve(c).reflection\n")
    options = ("--peers", "none", "--elements", 16, "--draws", 3, "--no-growth", "--json")
    fast, mine, chance = map(
        json.loads, cli("benchmark", "--methods", "fast,mine:f,random", *options).stdout.splitlines()
    )
    assert (fast["solver"], fast["time_ratio"], fast["elements"]) == ("fast", 1, 16)
    assert fast["worst_loss_db"] + mine["worst_loss_db"] < 1e-9
    assert 3 < chance["loss_db"] <= chance["worst_loss_db"]
    assert chance["time_ratio"] == pytest.approx(chance["time_s"] / fast["time_s"])


def test_the_largest_stated_problem_fits_in_a_gigabyte():
    small, large = tables.growth(Workload(Scene(), 1, 1, 2, 2, 1, 0), [(4, 8), (512, 4096)])
    assert (small["time_ratio"], large["case"]) == (1, 1)
    if large["memory_mb"] is not None:
        assert small["memory_mb"] + 100 < large["memory_mb"] < 1000


def test_the_table_is_readable(cli):
    lines = cli("benchmark", "--methods", "random", "--peers", "none", "--draws", 1, "--no-growth").stdout.splitlines()
    assert len(lines[-2]) == len(lines[-1])
    assert lines[-1].split()[:3] == ["random", "4", "32"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--methods", "quick"), "unknown method"),
        (("--methods", ","), "is empty"),
        (("--peers", "gurobi"), "unknown peer"),
        (("--elements", "32,x"), "whole numbers"),
        (("--peers", "sdr", "--elements", "256"), "--peers manifold"),
        (("--peers", "none", "--subcarriers", "9000"), "too many"),
        (("--scene", "moon"), "paper or lab"),
    ],
)
def test_bad_options_are_refused_at_once(cli, arguments, message):
    done = cli("benchmark", *arguments, status=2)
    assert message in done.stderr
    assert not done.stdout


def test_each_objective_is_timed_beside_a_fair_rival(cli):
    pytest.importorskip("pymanopt", reason="needs the extra benchmark")
    options = ("--objectives", "all", "--subcarriers", 2, "--elements", 12, "--draws", 3, "--json")
    rows = [json.loads(line) for line in cli("benchmark", *options).stdout.splitlines()]
    assert [row["objective"] for row in rows[::2]] == ["sum-rate", "min-rate", "secrecy", "null"]
    assert {row["solver"] for row in rows[1::2]} == {"manifold"}
    assert max(row["loss_db"] for row in rows[::2]) < 0.1
    assert np.median([row["loss_db"] for row in rows[1::2]]) < 0.5
