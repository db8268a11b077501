"""The virtual analyser is as unkind as a real one, and scikit-rf's drivers can read it."""

from contextlib import closing
from importlib import import_module

import numpy as np
import pytest

from sim.clock import SimClock
from testbed.bench.presets import preset
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.surface import load_surface
from testbed.devices.virtual_instruments import build_instruments
from testbed.devices.virtual_world import build_world

SETUP = "CALC:PAR:MOD:EXT S21;:FREQ:STAR 2.449GHz;STOP 2.45GHz;:SWE:POIN 10;:BWID 1kHz;:POW 10;:SWE:MODE HOLD"


class Rig:
    def __init__(self, **faults):
        bench = preset("analyser").changed({f"faults.{key}": value for key, value in faults.items()})
        self.clock, self._rng = SimClock(False), np.random.default_rng(0)
        self._world = build_world(bench, load_surface(bench.surface, 2.4e9), self.clock, 0)
        self.analyser = build_instruments(bench, self._world, 0)["destination"]
        self.ask = self.analyser.answer
        self.ask("*CLS;" + SETUP)
        assert not self.analyser.errors

    def switch(self):
        self._world.latch(self._rng.integers(2, size=(1, len(self._world.panel.stuck))))

    def trace(self, before=""):
        return np.array(self.ask(before + ":CALC:DATA? SDATA").split(b","), float).view(complex)

    def sweep(self):
        return self.trace(":INIT;*WAI;")


def test_a_trace_is_stale_until_a_sweep_has_passed_and_averaging_remembers():
    rig = Rig()
    old = rig.sweep()
    rig.switch()
    assert np.array_equal(rig.trace(), old)
    averaged = rig.sweep()
    rig.ask("AVER OFF")
    start_s, new = rig.clock.now_s(), rig.sweep()
    assert rig.clock.now_s() - start_s > 10 / 1e3
    np.testing.assert_allclose(averaged, old + (new - old) / 4, rtol=0.02)
    rig.switch()
    rig.ask("INIT")
    rig.clock.sleep(7.5e-3)
    assert (rig.trace() == new).tolist() == [False] * 5 + [True] * 5


def test_noise_follows_the_if_bandwidth_and_the_phase_drifts():
    rig = Rig(instrument_drift_deg=0)
    rig.ask("AVER OFF;:POW -30")
    narrow = np.var([rig.sweep() for _ in range(30)], axis=0).mean()
    rig.ask("BWID 100kHz")
    assert np.var([rig.sweep() for _ in range(30)], axis=0).mean() / narrow == pytest.approx(100, rel=0.3)
    rig, phases_deg = Rig(instrument_drift_deg=3), []
    rig.ask("AVER OFF")
    for _ in range(60):
        rig.clock.sleep(60)
        phases_deg.append(np.angle(rig.sweep().sum(), deg=True))
    assert np.diff(np.unwrap(phases_deg, period=360)).std() == pytest.approx(3, rel=0.3)


def test_a_bad_command_gets_no_answer_but_an_error():
    rig = Rig()
    for line, code in [
        ("CALC:PAR:SDEF 'a','S21';*OPC?", b"-113"),
        ("SWE:POIN many", b"-104"),
        ("FORM:BORD SWAP;OUTP 0", b"-113"),
    ]:
        assert rig.ask(line) == b""
        assert rig.ask("SYSTem:ERRor?").startswith(code)
    assert rig.ask("syst:err?").startswith(b"+0,")


@pytest.mark.parametrize(
    ("dialect", "maker", "model"), [("keysight", "keysight", "PNA"), ("rohde-schwarz", "rohde_schwarz", "ZVA")]
)
def test_scikit_rf_reads_the_rooms_s21(dialect, maker, model):
    pytest.importorskip("pyvisa_py")
    skrf = pytest.importorskip("skrf")
    with emulate(bench_to_emulate(settings=[f"instrument.dialect={dialect}"], gear="analyser")) as bench:
        server = bench.servers["destination"]
        client = getattr(import_module(f"skrf.vi.vna.{maker}"), model)(server.uri.removeprefix("visa:"))
        with closing(client._resource):
            client.timeout = 20_000
            client.ch1.frequency = skrf.Frequency(2.398, 2.402, 21, "GHz")
            client.ch1.if_bandwidth, client.ch1.averaging_on = 1000, False
            client.write("CALC1:PAR:EXT 'a',S21" if dialect == "keysight" else "CALC1:PAR:SDEF 'a','S21'")
            client.write("CALC1:PAR:SEL 'a'")
            network = client.ch1.get_active_trace()
        true = server.instrument.channel.s21(network.f, np.full(21, bench.world.clock.now_s()))
    np.testing.assert_allclose(np.abs(network.s[:, 0, 0]), np.abs(true), atol=0.05 * np.abs(true).mean())
