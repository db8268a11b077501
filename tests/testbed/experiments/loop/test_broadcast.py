"""One source and several receivers, under each kind of objective."""

import json
import pickle

import numpy as np
import pytest

from controller import InputError, beamform
from sim.frontend import MUTED_DB
from testbed import Bench, load_bench, open_lab, run_cycles
from testbed.bench.file import load_with_settings
from testbed.bench.presets import preset
from testbed.devices import rig
from testbed.experiments.replay import Variant, replay
from testbed.experiments.run import open_loop
from testbed.records import RunWriter, open_record
from tests.testbed.experiments.loop.benches import db

ROOM = preset("secrecy").changed({"scene.coherence_ms": np.inf})
OWN = """
import time
import numpy as np
def eve(snr):
    return np.log2(1 + snr[..., 1, :]).sum(axis=-1)
def later(fault):
    def worth(snr):
        return fault() if armed else eve(snr)
    return worth
armed = False
raises = later(lambda: 1 / 0)
hangs = later(lambda: time.sleep(2))
def nan(snr):
    return eve(snr) * (np.nan if armed else 1)
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "own_worth.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    import own_worth

    monkeypatch.setattr(own_worth, "armed", False)
    return own_worth


def bits_of(line):
    return np.log2(1 + 10 ** (np.array(list(line["snr_db"].values())) / 10))


def losses_db(objective, seeds, cycles, first=0):
    """Each seed's mean loss against the same solver on the true channel."""
    bench = ROOM.changed({"solver.objective": objective})
    runs = [run_cycles(bench, cycles, seed, charge_host=False)[first:] for seed in seeds]
    return [db([line["truth"]["perfect_csi"] - line["truth"]["applied"] for line in lines]) for lines in runs]


@pytest.mark.parametrize("count", [1, 4, 8])
def test_one_sounding_serves_every_receiver_within_the_deadline(count):
    names = list("abcdefgh"[:count])
    bench = ROOM.changed({"receivers": names, "solver.objective": "min-rate"})
    line = run_cycles(bench, 3, charge_host=False)[-1]
    assert (line["status"], list(line["snr_db"]), np.shape(line["states"])) == ("ok", names, (1, 64))
    assert line["cycle_s"] < 0.025
    assert line["value_measured"] == pytest.approx(bits_of(line).sum(axis=1).min(), abs=0.1)
    assert line["sum_bits_measured"] == pytest.approx(bits_of(line).sum(), abs=0.3)
    assert db(line["truth"]["perfect_csi"] - line["truth"]["applied"]) < 1


def test_secrecy_comes_within_a_decibel_of_the_true_channels():
    """In these rooms the eavesdropper is loud, so that the errors of the table of states would cost more."""
    assert np.mean(losses_db("secrecy", (0, 5, 6), 16, first=10)) < 1


def test_a_null_is_25_db_under_random_patterns_and_always_measured():
    lines = run_cycles(ROOM.changed({"solver.objective": "null"}), 12, 1, charge_host=False)
    assert lines[-1]["truth"]["applied"] - lines[-1]["value_baseline"] > 25
    assert lines[-1]["value_measured"] == pytest.approx(lines[-1]["truth"]["applied"], abs=1)
    assert {(line["snr_origin"], line["shortfall"]) for line in lines} == {("measured", None)}


def test_a_users_objective_is_what_the_loop_seeks(own):
    small = {"surface.rows": 4, "surface.columns": 4, "waveform.subcarriers": 4, "scene.preset": "lab"}
    (line,) = run_cycles(ROOM.changed(small | {"solver.objective": "own_worth:eve"}), 1, charge_host=False)
    assert line["objective"] == "own_worth:eve"
    assert line["value_measured"] == pytest.approx(bits_of(line)[1].sum(), abs=0.02)
    assert db(line["value_measured"] - line["value_baseline"], 4) > 6


@pytest.mark.parametrize(("name", "said"), [("raises", "ZeroDivisionError"), ("hangs", "not returned"), ("nan", "NaN")])
def test_a_users_objective_that_fails_is_named_and_leaves_the_bench_muted(own, monkeypatch, name, said):
    worlds, build_world = [], rig.build_world
    monkeypatch.setattr(rig, "build_world", lambda *given: worlds.append(build_world(*given)) or worlds[0])
    bench = ROOM.changed({"surface.rows": 2, "surface.columns": 2, "solver.objective": f"own_worth:{name}"})
    with pytest.raises(InputError, match=f"own_worth:{name} .*{said}"), open_loop(bench) as loop:
        monkeypatch.setattr("controller.plugins.PATIENCE_S", 0.2)
        own.armed = True
        next(loop)
    assert {radio.tx_gain_db for radio in worlds[0].radios.values()} == {MUTED_DB}


def test_a_method_that_cannot_serve_is_refused_with_those_that_can():
    with pytest.raises(InputError, match=r"dcp cannot serve the objective secrecy; use fast"):
        run_cycles(ROOM.changed({"solver.method": "dcp"}), 1)


def test_a_record_replays_in_its_objective_and_is_not_taken_for_a_relays(tmp_path):
    with RunWriter(tmp_path, ROOM, 0, iq=True) as writer, open_loop(ROOM, cycles=2, charge_host=False) as loop:
        loop.feed(writer.write)
    record = open_record(tmp_path)
    same, again, random = list(replay(record, [Variant(), Variant(estimator="auto"), Variant("random")]))[:3]
    assert (same["same_answer"], same["objective"]) == (True, "secrecy")
    assert same["value"] == pytest.approx(next(record.lines()).value_predicted)
    assert again["difference_db"] > -3 > -10 > random["difference_db"]
    with pytest.raises(InputError, match="is a broadcast"):
        record.channels()

    header = json.loads((tmp_path / "run.json").read_text())
    header["run"]["objective"] = "planted:code"
    (tmp_path / "run.json").write_text(json.dumps(header))
    with pytest.raises(InputError, match="not allowed to load code"):
        next(replay(open_record(tmp_path), [Variant()]))


def test_a_script_can_sound_beamform_and_measure():
    with open_lab(ROOM, charge_host=False) as lab:
        beam = beamform(*lab.sound_receivers(), objective="min-rate", state_table=lab.state_table)
        lab.apply(beam)
        bits = np.log2(1 + 10 ** (np.array(list(lab.measure().snr_db.values())) / 10)).sum(axis=1)
        assert abs(db(bits.min() - beam.value)) < 1
        with pytest.raises(InputError, match="sound_receivers"):
            lab.sound()


@pytest.mark.parametrize("typed", ['["bob", "eve"]', "['bob','eve']", "[bob,eve]", "bob, eve"])
def test_the_receivers_may_be_typed_as_in_the_file_or_plainly(typed):
    assert load_with_settings(None, ["topology=broadcast", f"receivers={typed}"]).receivers == ("bob", "eve")


def test_each_receiver_has_its_own_table(tmp_path):
    (tmp_path / "b.toml").write_text('topology = "broadcast"\nreceivers = ["a", "b-2"]\n[radios.b-2]\nrx_gain_db = 30')
    bench = load_bench(tmp_path / "b.toml")
    assert [getattr(bench.radios, role).rx_gain_db for role in bench.roles] == [None, None, 30]
    assert pickle.loads(pickle.dumps(bench)) == bench == bench.changed({}) != Bench()


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ("receivers=[]", "needs the names of 1 to 8"),
        ("receivers=a,b,c,d,e,f,g,h,i", "at most 8"),
        ("receivers=a,A", "listed twice"),
        ("receivers=source", "taken"),
        ("receivers=../a", "is no name"),
        ("receivers=a radios.c.serial=1", "list c in receivers"),
        ("receivers=a radios.a.rx_gian=1", "radios.a.rx_gain_db"),
        ("receivers=a topology=link", 'needs topology = "broadcast"'),
        ("receivers=a solver.objective=secrecy", "two receivers"),
        ("receivers=a solver.relay=amplify", "needs a relay"),
    ],
)
def test_a_bad_broadcast_is_refused_with_its_cure(settings, said):
    with pytest.raises(InputError, match=said):
        load_with_settings(None, ["topology=broadcast", *settings.split()])
