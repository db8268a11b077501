"""A board on a port with a record of what it latched: a virtual one, or the real firmware under simavr."""

import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import serial

import firmware_iface
from firmware_iface.clock import WallClock
from firmware_iface.link import Link
from sim.boards.line import USB_LATENCY_S, Line
from sim.boards.server import serve
from sim.clock import SimClock

HERE = Path(__file__).parent
FIRMWARE = Path(firmware_iface.__file__).parent / "firmware"
CPU_HZ, BAUD = 16e6, 500_000
AVR_PACKAGES = {
    "gcc": shutil.which("gcc"),
    "make": shutil.which("make"),
    "gcc-avr": shutil.which("avr-g++"),
    "avr-libc": Path("/usr/lib/avr/include/avr/io.h").exists(),
    "arduino-core-avr": Path("/usr/share/arduino/hardware/arduino/avr").exists(),
    "libsimavr-dev": Path("/usr/include/simavr").exists(),
    "libelf-dev": Path("/usr/include/libelf.h").exists(),
}


def need(*packages):
    if missing := [package for package in packages if not AVR_PACKAGES[package]]:
        pytest.skip(f"needs the system packages {' '.join(missing)}")


class PatientClock(WallClock):
    """Stretches the driver's timeouts, so that a loaded machine causes no retries."""

    def now_s(self):
        return super().now_s() / 30


@dataclass
class Played:
    patterns: np.ndarray
    dwells_s: np.ndarray


class Virtual:
    def __init__(self, make_twin, baud):
        self.clock, self.latches, self.baud = SimClock(charge_host=False), [], baud
        self.twin = make_twin(self.clock, lambda patterns, dwell_s: self.latches.append((patterns, dwell_s)))
        self.line = Line(self.twin, baud, self.clock)

    def link(self, baud=None):
        return Link(self.served.port, baud or self.baud, self.clock, self.served.open_port)

    @property
    def shown(self):
        patterns, dwell_s = self.latches[-1] if self.latches else (np.zeros((1, self.twin.geometry.elements)), None)
        assert dwell_s is None, "a sweep is playing"
        return patterns[0]

    def played(self, count):
        patterns, dwell_s = self.latches[-1]
        return Played(np.resize(patterns, (count, patterns.shape[1])), np.array([dwell_s]))

    def busy_s(self, exchange):
        start_s = self.clock.now_s()
        exchange()
        return self.clock.now_s() - start_s - 2 * USB_LATENCY_S


@contextmanager
def virtual(make_twin, baud=115_200):
    bench = Virtual(make_twin, baud)
    with serve(bench.line) as bench.served:
        yield bench


class Avr:
    def __init__(self, port, log, geometry):
        self._port, self._log, self._geometry = port, log, geometry

    def link(self):
        return Link(self._port, BAUD, PatientClock(), serial.serial_for_url)

    def events(self, kind=None):
        events = [line.split() for line in self._log.read_text().splitlines()]
        return [event for event in events if kind in (None, event[0])]

    @property
    def shown(self):
        latch = self.events("latch")[-1]
        assert int(latch[1]) < int(self.events("reply")[-1][1]), "latched after the acknowledgement"
        return self._states([latch])[0]

    def played(self, count):
        """From the last reference before the first marker; that one lasts longer than a dwell."""
        start, latches = int(self.events("timer")[-1][1]), self.events("latch")
        latches = latches[sum(int(latch[1]) < start for latch in latches) - 1 :]
        first = next(index for index, latch in enumerate(latches) if latch[3] != latches[0][3]) - 1
        latches = latches[first : first + count]
        return Played(self._states(latches), np.diff([int(latch[1]) for latch in latches[1:]]) / CPU_HZ)

    def busy_s(self, exchange):
        exchange()
        return (int(self.events("reply")[-1][1]) - int(self.events("request")[-1][1])) / CPU_HZ

    def _states(self, latches):
        """Output n of the chain is bit n % bits of element n // bits."""
        bits, chains = self._geometry.bits, [int.from_bytes(bytes.fromhex(latch[3]), "little") for latch in latches]
        return np.array([[chain >> bits * m & 2**bits - 1 for m in range(self._geometry.elements)] for chain in chains])


def make_firmware(folder, geometry, baud=BAUD, optimise="-Os -flto"):
    need("make", "gcc-avr", "avr-libc", "arduino-core-avr")
    settings = {"ROWS": geometry.rows, "COLUMNS": geometry.columns, "BITS": geometry.bits, "BAUD": baud}
    settings |= {"BUILD": folder, "OPTIMISE": optimise}
    command = ["make", "-C", FIRMWARE, *(f"{name}={value}" for name, value in settings.items())]
    return subprocess.run(command, capture_output=True, text=True)


@contextmanager
def avr(host, elf, log, geometry, sweep_latches):
    command = [host, elf, str(-(-geometry.elements * geometry.bits // 8)), str(sweep_latches), log]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        bench = Avr(process.stdout.readline().strip(), log, geometry)
        yield bench
        process.communicate()
    assert process.returncode == 0
    assert bench.events("fault")[:3] == []
