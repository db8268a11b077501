from itertools import islice

import pytest

from controller import InputError
from testbed import Bench, run_cycles
from testbed.experiments.run import open_loop
from tests.testbed.experiments.loop.benches import STILL, loss_db

LARGE = {"surface.rows": 16, "surface.columns": 16}


def run(bench, cycles):
    notes = []
    with open_loop(bench, charge_host=False, notify=notes.append) as loop:
        return [cycle.line for cycle in islice(loop, cycles)], "\n".join(notes)


def test_groups_are_chosen_to_fit_the_deadline():
    counts = []
    for deadline_ms in (50, 100, 400):
        lines, _ = run(STILL.changed(LARGE | {"loop.deadline_ms": deadline_ms}), 2)
        assert {line["status"] for line in lines} == {"ok"}
        counts.append(lines[-1]["groups"])
    assert counts[0] < counts[1] < counts[2] == 256


def test_a_faster_channel_gets_fewer_groups_and_gains_by_it():
    bench = Bench().changed(LARGE | {"loop.deadline_ms": 400, "scene.coherence_ms": 60})
    (chosen, _), (fixed, _) = run(bench, 10), run(bench.changed({"loop.groups": 256}), 5)
    assert chosen[-1]["groups"] <= chosen[0]["groups"] < 256
    assert loss_db(chosen[-4:]) < loss_db(fixed[-4:])


def test_a_weak_signal_gets_a_longer_sweep():
    (strong, _), (weak, _) = run(STILL, 3), run(STILL.changed({"scene.noise_dbm": -105}), 3)
    assert 1.5 * strong[-1]["cycle_s"] < weak[-1]["cycle_s"] < 0.1
    assert loss_db(weak[-1:]) < 0.5


def test_a_slow_board_is_announced_before_the_first_cycle():
    _, notes = run(Bench().changed({"surface.board": "open-source-ris", "waveform.carrier_hz": 5.53e9}), 0)
    assert "cannot keep up" in notes
    assert "shortest coherence time" in notes
    assert "keep up" not in run(Bench(), 10)[1]


def test_a_channel_that_outruns_the_loop_is_announced():
    assert "may not keep up" in run(Bench().changed({"scene.coherence_ms": 10}), 12)[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"surface.board": "text", "loop.sounding": "sweep"}, "needs a rislink board"),
        ({"solver.bits": 3}, "only 4 states"),
        ({"surface.rows": 20, "surface.columns": 20, "loop.groups": 400, "loop.sounding": "stepped"}, "use fewer"),
    ],
)
def test_what_a_bench_cannot_do_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        run_cycles(STILL.changed(changes), 1)
