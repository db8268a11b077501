"""A user's board and power meter on one known channel, with a clock that only they advance."""

from types import SimpleNamespace

import numpy as np

from testbed.bench.file import Bench
from testbed.devices.devices import Devices
from testbed.devices.own import PowerFunction
from testbed.devices.surface import load_surface
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.settings import settings_of

BENCH = Bench().changed(
    {"topology": "link", "surface.rows": 4, "surface.columns": 4, "surface.bits": 1, "loop.deadline_ms": 60_000}
)
SHOW_S, READ_S = 5e-3, 1e-4


class Gear:
    """`meter` turns the gear into one reading in dBm, and may be replaced at any time."""

    def __init__(self, meter=None, direct=1.0, seed=0):
        self.rng = np.random.default_rng(seed)
        self.gains = np.exp(2j * np.pi * self.rng.random(16))
        self.direct = direct
        self.meter = meter or honest
        self.shown = np.zeros(16, int)
        self.time_s = 0.0
        self.true_dbm = []  # at each reading
        self.held = {}
        self.warnings = []
        clock = SimpleNamespace(now_s=lambda: self.time_s, sleep=self._sleep)
        self.devices = Devices({}, self, clock, PowerFunction(self._read, "python:gear:meter", -90.0))
        surface = load_surface(BENCH.surface, BENCH.waveform.carrier_hz)
        self.acquirer = Acquirer(self.devices, settings_of(BENCH, surface), self.warnings.append)

    def power_dbm(self, patterns):
        return -60 + 20 * np.log10(abs((1 - 2 * patterns) @ self.gains + self.direct))

    @property
    def loss_db(self):
        """Of the pattern that is shown, against the best of all."""
        every = np.arange(2**16)[:, None] >> np.arange(16) & 1
        return self.power_dbm(every).max() - self.power_dbm(self.shown)

    def show(self, pattern):
        self.shown = pattern.copy()
        self._sleep(SHOW_S)

    def load(self, patterns):
        self.show(patterns[0])

    def _sleep(self, seconds):
        self.time_s += seconds

    def _read(self):
        self._sleep(READ_S)
        self.true_dbm.append(self.power_dbm(self.shown))
        return self.meter(self)


def honest(gear):
    return gear.true_dbm[-1] + gear.rng.normal(0, 0.05)


def late(readings):
    return lambda gear: gear.true_dbm[max(-1 - readings, -len(gear.true_dbm))] + gear.rng.normal(0, 0.05)


def averaging(gear):
    return np.mean(gear.true_dbm[-4:]) + gear.rng.normal(0, 0.05)


def refreshing(period_s):
    return lambda gear: gear.held.setdefault(gear.time_s // period_s, round(honest(gear)))


def whole_db(noise_db, meter=honest):
    return lambda gear: round(meter(gear) + gear.rng.normal(0, noise_db))
