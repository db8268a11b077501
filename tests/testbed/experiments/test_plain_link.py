"""A source and a destination with no relay, through every command."""

import json
import re
from itertools import islice

import numpy as np
import pytest

from controller import Channels, solve
from controller.rate import snrs, sum_bits
from testbed import load_bench, run_cycles
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.experiments.run import open_loop
from testbed.lab.settings import to_waveform
from tests.testbed.emulated import need_libiio
from tests.testbed.experiments.loop.benches import STILL, db, loss_db

LINK = STILL.changed({"topology": "link"})


def test_it_comes_near_perfect_knowledge():
    for seed in range(5):
        (line,) = run_cycles(LINK, 1, seed, charge_host=False)
        assert (np.shape(line["states"]), line["matching"]) == ((1, 64), list(range(48)))
        assert loss_db([line]) < 0.3
        bits = np.log2(1 + 10 ** (np.array(line["snr_db"]["link"]) / 10)).sum()
        assert line["sum_bits_measured"] == pytest.approx(bits, abs=0.1)


def emulated_loss_db(emulation, cycle, receiver):
    waveform, world = to_waveform(emulation.bench.waveform), emulation.world
    links = world.true_links(waveform.bins / waveform.fft_size, 0.0, {"source": -20}, [("source", receiver)])
    applied = sum_bits(snrs(links, world.panel.reflect(cycle.states), 1), cycle.matching)
    return db(solve(Channels.from_links(links), bits=2).sum_bits - applied)


@pytest.mark.parametrize("one_radio", [False, True])
def test_it_runs_on_two_plutos_or_on_one(one_radio):
    need_libiio()
    with emulate(bench_to_emulate(settings=["topology=link"]), one_radio=one_radio) as emulation:
        assert len(emulation.servers) == 2 - one_radio
        with open_loop(emulation.bench) as loop:
            *_, cycle = islice(loop, 2)
        assert cycle.sum_bits_predicted
        assert emulated_loss_db(emulation, cycle, "source" if one_radio else "destination") < 0.3
        assert all(server.pluto.silent for server in emulation.servers.values())


def test_every_command_serves_it_and_none_speaks_of_a_relay(cli, tmp_path):
    small = ("--set", "surface.rows=4", "--set", "surface.columns=4", "--set", "scene.source_power_w=1e-5")
    outputs = [cli("init", "--preset", "link")]
    outputs.append(cli("run", "bench.toml", *small, "--cycles", 2, "--payload", "--out", "record", "--iq", "--json"))
    outputs.append(cli("timing", "bench.toml", "--cycles", 2, "--deadline-ms", 5000))
    outputs.append(cli("doctor", "bench.toml", *small))
    outputs.append(cli("replay", "record", "--json"))
    assert [json.loads(row)["same_answer"] for row in outputs[-1].stdout.splitlines()] == [True, True]
    outputs.append(cli("replay", "record", "--estimator", "auto"))
    outputs.append(cli("report", "record", "--csv", "table.csv"))
    texts = [done.stdout + done.stderr for done in outputs]
    texts += [(tmp_path / name).read_text() for name in ("record/run.json", "table.csv")]
    assert [found for text in texts for found in re.findall(r".*relay.*", text, re.I)] == []
    assert load_bench(tmp_path / "bench.toml").topology == "link"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("solver.case=2", "has one"),
        ("radios.relay.uri=ip:127.0.0.1", r"leave out \[radios.relay\]"),
        ("surface.row=3", "nearest valid key is surface.rows"),
        ("surface.rows=many", "surface.rows = 'many'"),
        ("surface.rows=true", "should be a number"),
        ("surface.rows", "TABLE.KEY=VALUE"),
    ],
)
def test_a_setting_is_checked_as_the_file_is(cli, setting, message):
    assert re.search(message, cli("run", "--set", "topology=link", "--set", setting, status=2).stderr)
