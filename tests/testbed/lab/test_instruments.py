"""The lab on simulated instruments, and on a user's own radio or function."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from controller import InputError, solve
from controller.rate import db_per_subcarrier
from testbed import load_bench, open_lab
from testbed.bench.file import Bench
from testbed.bench.presets import EXAMPLE_URIS, preset
from testbed.bench.template import write_bench
from testbed.devices.mute import mute_bench
from testbed.devices.rig import open_rig
from testbed.experiments.run import run_cycles
from tests.testbed.devices.controllers import transmitting
from tests.testbed.opened import opened

OWN = """
from pathlib import Path
import numpy as np

GAINS = np.exp(2j * np.pi * np.random.default_rng(0).random(16))
shown, sent = np.zeros(16), None

class Board:
    def __init__(self, settings): pass
    def show(self, pattern): shown[:] = pattern

def response():
    return 1e-3 * (GAINS @ (1 - 2 * shown) + 1)

def power_dbm():
    return 20 * np.log10(abs(response()))

def rounded():
    return round(20 * np.log10(abs(response() + 0.03)))

def meter(settings):
    return lambda: power_dbm() if sent is not None else -np.inf

def one_radio(settings):
    return Radio(settings, None, None)

def broken():
    return lambda: [1.0]

class Radio:
    def __init__(self, settings, waveform, role): self.log = Path(f"{settings.serial}.log")
    def transmit(self, samples): globals().update(sent=samples); self.log.write_text("on")
    def mute(self): globals().update(sent=None); self.log.write_text("off")
    def capture(self, count):
        noise = 1e-4 * np.random.default_rng().normal(size=2 * count).view(complex)
        return noise + (0 if sent is None else 20 * response() * np.resize(sent, count))
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A user's folder, with a board, radios and meters that share one channel."""
    (tmp_path / "own_gear.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    keys = {"topology": "link", "surface.rows": 4, "surface.columns": 4, "surface.bits": 1, "loop.deadline_ms": 60_000}
    keys |= {"surface.board": "own_gear:Board", "surface.port": str(tmp_path)}

    def bench(destination, source=None):
        uris = {"source": source, "destination": destination}
        named = {f"radios.{role}.uri": name and f"python:own_gear:{name}" for role, name in uris.items()}
        return Bench().changed(keys | named | {f"radios.{role}.serial": name and role for role, name in uris.items()})

    yield SimpleNamespace(bench=bench, folder=tmp_path)
    sys.modules.pop("own_gear", None)


@pytest.mark.parametrize(("destination", "source"), [("power_dbm", None), ("meter", "Radio"), ("Radio", "Radio")])
def test_a_users_own_devices_reach_the_best_of_all_patterns(own, destination, source):
    with open_lab(own.bench(destination, source)) as lab:
        lab.apply(solve(lab.sound(), state_table=lab.state_table))
        snr_db, gear = lab.measure().snr_db["link"], sys.modules["own_gear"]
    signs = 1 - 2 * (np.arange(2**16)[:, None] >> np.arange(16) & 1)
    assert abs(gear.response()) == pytest.approx(1e-3 * np.abs(signs @ gear.GAINS + 1).max(), rel=0.02)
    assert gear.sent is None
    if destination != "Radio":
        np.testing.assert_allclose(snr_db, np.full(48, gear.power_dbm() + 90))


def test_a_power_in_whole_decibels_is_not_taken_to_be_free_of_noise(own):
    with opened(own.bench("rounded"), charge_host=True) as (lab, parts, _):
        snr = 10 ** (lab.measure().snr_db["link"][0] / 10)
        assert parts.acquirer.meter.variance / snr == pytest.approx(2 * 0.115**2 / 12, rel=0.7)


@pytest.mark.parametrize(("factory", "radios"), [("Radio", 2), ("one_radio", 1)])
def test_a_factory_that_takes_the_role_is_asked_for_each(own, factory, radios):
    bench = own.bench(factory, factory).model_dump(exclude_unset=True)
    for radio in bench["radios"].values():
        del radio["serial"]
    with open_rig(Bench(**bench)) as rig:
        assert len(set(rig.devices.radios.values())) == radios


def test_the_watchdog_and_mute_cover_a_users_radio(own):
    bench, log = own.bench("Radio", "Radio"), own.folder / "source.log"
    with transmitting(bench, own.folder, "source") as controller:
        assert log.read_text() == "on"
        controller.kill()
        assert "which has now been muted" in controller.stderr.read()
    assert log.read_text() == "off"
    log.write_text("on")
    assert list(mute_bench(bench).values()) == [None, None]
    assert log.read_text() == "off"


@pytest.mark.parametrize(
    ("destination", "kind", "message"),
    [
        ("missing", InputError, "cannot load the radio python:own_gear:missing"),
        ("Board", InputError, "must return a radio"),
        ("Radio", InputError, "needs pilots"),
        ("broken", OSError, "one power in dBm"),
    ],
)
def test_a_wrong_factory_is_named(own, destination, kind, message):
    with pytest.raises(kind, match=message), open_lab(own.bench(destination)):
        pass


@pytest.mark.parametrize("name", EXAMPLE_URIS)
def test_each_preset_shows_its_uris_and_is_simulated_until_they_are_filled_in(name, tmp_path):
    path = tmp_path / "bench.toml"
    write_bench(preset(name), path, uris=EXAMPLE_URIS[name])
    assert load_bench(path).simulated
    path.write_text(path.read_text().replace("# uri =", "uri =").replace("# port =", "port ="))
    assert load_bench(path).radios.destination.uri == EXAMPLE_URIS[name]["destination"]


@pytest.mark.parametrize("name", ["analyser", "spectrum-analyser", "power-meter"])
def test_the_loop_on_a_simulated_instrument_is_near_perfect(name):
    """The channel is flat, since one power says nothing of the other subcarriers."""
    bench = preset(name).changed({"scene.taps": 1, "surface.rows": 4, "surface.columns": 8})
    (line,) = json.loads(json.dumps(run_cycles(bench, 1, charge_host=False)))
    truth = line["truth"]
    assert db_per_subcarrier(truth["perfect_csi"] - truth["applied"], 48) < 0.3
    assert abs(db_per_subcarrier(line["sum_bits_measured"] - truth["applied"], 48)) < 0.2


def test_a_sounding_by_analyser_shows_hardly_more_patterns_than_elements():
    with opened(preset("analyser")) as (lab, parts, _):
        shown, show = [], parts.acquirer.board.show
        parts.acquirer.board.show = lambda pattern: shown.append(pattern) or show(pattern)
        lab.sound()
    assert 64 < len(shown) <= 72
