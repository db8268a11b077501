"""One virtual SoapySDR radio, joined to a radio of the simulated world.

Its habits are those that the sources of SoapyUHD, SoapyLMS7 and SoapyHackRF show. Its analogue side is the world's.
"""

import struct
from dataclasses import dataclass

import numpy as np

from sim.frontend import FULL_SCALE
from sim.world import World

HAS_TIME, OVERFLOW = 4, -4  # SoapySDR's flag and error code
HEADER = struct.Struct("=iiq")  # of a packet: its samples or an error code, flags, and nanoseconds
LIMITS = {"frequency": (30e6, 6e9), "rate": (200e3, 61.44e6)}
ADC_NOISE_LSB = 0.5


@dataclass(frozen=True)
class Family:
    has_clock: bool
    """With none, there are no timestamps, and a capture comes in whole packets, whatever length was asked for."""
    reports_overflow: bool
    full_duplex: bool
    packet_samples: int
    adc_bits: int
    rx_gains_db: tuple[float, float]
    tx_gains_db: tuple[float, float]
    gain_step_db: float


FAMILIES = {
    "usrp": Family(True, True, True, 2040, 12, (0, 76), (0, 89.75), 0.25),
    "lime": Family(True, False, True, 4080, 12, (-12, 61), (-12, 64), 1),
    "hackrf": Family(False, True, False, 16384, 8, (0, 116), (0, 61), 1),
}


class VirtualSoapyRadio:
    """It starts as another program might have left it: mistuned, with the AGC on and the transmit gain up."""

    def __init__(self, world: World, role: str, serial: str, family: Family, rng: np.random.Generator) -> None:
        self.serial, self.family = serial, family
        self.overflow_share, self.overflows = world.faults.overflow_share, 0
        self._world, self._role, self._frontend, self._rng = world, role, world.radios[role], rng
        self._origin_s, self._playing = world.clock.now_s() - rng.uniform(1, 1000), False
        first = {"frequency": 1e9, "rate": 1e6, "gain": 30.0, "agc": 1.0, "antenna": 1.0}
        self.settings = {(name, way): value for name, value in first.items() for way in ("rx", "tx")}
        self.set("gain", "tx", first["gain"])

    @property
    def silent(self) -> bool:
        """No samples are on the air, and the carrier's leak is turned all the way down."""
        return not self._playing and self.settings["gain", "tx"] == self.family.tx_gains_db[0]

    def time_ns(self) -> int:
        return round((self._world.clock.now_s() - self._origin_s) * 1e9)

    def set(self, name: str, way: str, value: float) -> None:
        """A value out of range is clipped without a word."""
        family, settings, frontend = self.family, self.settings, self._frontend
        limits = LIMITS.get(name, (0, 1))
        if name == "gain":
            limits = family.tx_gains_db if way == "tx" else family.rx_gains_db
            value = round(value / family.gain_step_db) * family.gain_step_db
        settings[name, way] = float(np.clip(value, *limits))
        frontend.rx_lo_hz, frontend.tx_lo_hz = settings["frequency", "rx"], settings["frequency", "tx"]
        frontend.rx_gain_db = settings["gain", "rx"]
        if name == "rate":
            frontend.sample_rate_hz = settings[name, way]
        if (name, way) == ("gain", "tx"):
            frontend.tx_gain_db = settings[name, way] - family.tx_gains_db[1]

    def play(self, period: np.ndarray) -> None:
        """Samples beyond full scale wrap around."""
        self._playing = bool(period.any())
        wrapped = ((period.view(np.float32) + 1) % 2 - 1).view(np.complex64)
        self._frontend.load(np.tile(wrapped, 1 + len(period) % 2) if self._playing else None)

    def receive(self, count: int) -> bytes:
        """The packets of a capture that starts now, and then an empty one. An overflow loses one of them."""
        family, clock, rate_hz = self.family, self._world.clock, self._frontend.sample_rate_hz
        size = family.packet_samples
        count = count if family.has_clock else (count // size + 1) * size
        lost = int(self._rng.integers(-(-count // size))) if self._rng.random() < self.overflow_share else None
        count += size * (lost is not None)
        self.overflows += lost is not None
        start_s, start_ns = clock.now_s(), self.time_ns()
        clock.sleep(count / rate_hz)
        samples = self._digitised(self._world.receive(self._role, start_s, count) / FULL_SCALE)
        packets = []
        for number, first in enumerate(range(0, count, size)):
            part, time_ns = samples[first : first + size], start_ns + round(first / rate_hz * 1e9)
            if number != lost:
                packets += [
                    HEADER.pack(len(part), *(HAS_TIME, time_ns) if family.has_clock else (0, 0)),
                    part.tobytes(),
                ]
            elif family.reports_overflow:
                packets.append(HEADER.pack(OVERFLOW, 0, 0))
        return b"".join([*packets, HEADER.pack(0, 0, 0)])

    def _digitised(self, samples: np.ndarray) -> np.ndarray:
        parts, top = samples.astype(np.complex64).view(np.float32), 2 ** (self.family.adc_bits - 1)
        parts *= self.settings["antenna", "rx"]
        if self.settings["agc", "rx"]:
            parts *= 0.2 / max(parts.std(), 1e-6)
        if top < FULL_SCALE:
            parts += self._rng.standard_normal(len(parts), np.float32) * (ADC_NOISE_LSB / top)
        return (np.clip(np.rint(parts * top), -top, top - 1) / np.float32(top)).view(np.complex64)
