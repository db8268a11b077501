"""One virtual SoapySDR radio, joined to a radio of the simulated world.

Its habits are those that the sources of SoapyUHD, SoapyLMS7 and SoapyHackRF show. Its analogue side is the world's.
"""

import math
import struct
import time
from dataclasses import dataclass

import numpy as np

from sim.frontend import FULL_SCALE
from sim.soapy.ring import Ring
from sim.world import PIECE_SAMPLES, World

HAS_TIME, OVERFLOW = 4, -4  # SoapySDR's flag and error code
HEADER = struct.Struct("=iiq")  # of a packet: its samples or an error code, flags, and nanoseconds
LIMITS = {"frequency": (30e6, 6e9), "rate": (200e3, 61.44e6)}
ADC_NOISE_LSB = 0.5
QUEUE_S = 1.0  # of received samples that wait for their reader, as in a LimeSDR at 4 MS/s
LOST_AFTER_SAMPLES = 4096  # on average, in a stream that `overflow_share` hits
HACKRF_AMPLIFIER_DB, HACKRF_AMPLIFIER_FROM_DB = 14, {"rx": 52, "tx": 24}


@dataclass(frozen=True)
class Family:
    key: str
    """What its module gives as the driver's key."""
    has_clock: bool
    """With none, there are no timestamps."""
    reports_overflow: bool
    full_duplex: bool
    packet_samples: int
    adc_bits: int
    rx_gains_db: tuple[float, float]
    tx_gains_db: tuple[float, float]
    gain_step_db: float
    joined_packets: int = 1
    """How many it offers to read at once. If more than one, a read joins packets across a gap, and dates the first."""
    primed_packets: int = 0
    """How many it keeps in flight to send. They are zeros at first, and it then sends only whole packets."""


FAMILIES = {
    "usrp": Family("b200", True, True, True, 2040, 12, (0, 76), (0, 89.75), 0.25),
    "lime": Family("FX3", True, False, True, 1020, 12, (-12, 61), (-12, 64), 1, joined_packets=4),
    "hackrf": Family("HackRF", False, True, False, 131072, 8, (0, 116), (0, 61), 1, primed_packets=4),
}


class VirtualSoapyRadio:
    """It starts as another program might have left it: mistuned, with the AGC on and the transmit gain up."""

    def __init__(self, world: World, role: str, serial: str, family: Family, rng: np.random.Generator) -> None:
        self.serial, self.family = serial, family
        self.overflow_share, self.overflows = world.faults.overflow_share, 0
        self._world, self._role, self._frontend, self._rng = world, role, world.radios[role], rng
        self._first_ns = round(rng.uniform(1, 1000) * 1e9)
        self.ring = Ring()
        self._frontend.play(self.ring)
        first = {"frequency": 1e9, "rate": 1e6, "gain": 30.0, "agc": 1.0, "antenna": 1.0, "LNA": 0, "VGA": 0, "AMP": 0}
        self.settings = {(name, way): value for name, value in first.items() for way in ("rx", "tx")}
        self._amplifier_db = 0.0
        """Of a HackRF, whose two directions have one switch for it."""
        self.set("gain", "tx", first["gain"])
        self.listen()

    @property
    def silent(self) -> bool:
        """No samples are on the air or queued, and the carrier's leak is turned all the way down."""
        is_down = self.settings["gain", "tx"] == self.family.tx_gains_db[0]
        return is_down and not self.ring.holds_signal_after(self._now_sample())

    def time_ns(self, sample: int | None = None) -> int:
        """A radio's clock counts its samples."""
        sample = self._now_sample() if sample is None else sample
        return self._first_ns + round(sample / self._frontend.sample_rate_hz * 1e9)

    def sample_clock(self) -> tuple[float, float, float]:
        """For the module: the system's monotonic time, the number of the sample at that moment, and their true rate."""
        system_s, now_s = time.clock_gettime(time.CLOCK_MONOTONIC), self._world.clock.now_s()
        frontend = self._frontend
        return system_s, frontend.sample_at(now_s), frontend.sample_rate_hz * frontend.clock_ratio(now_s)

    def set(self, name: str, way: str, value: float) -> None:
        """A value out of range is clipped without a word."""
        family, settings, frontend = self.family, self.settings, self._frontend
        limits = LIMITS.get(name, (0, 1))
        if name in ("gain", "LNA", "VGA"):
            limits = family.tx_gains_db if way == "tx" else family.rx_gains_db
            value = round(value / family.gain_step_db) * family.gain_step_db
        settings[name, way] = float(np.clip(value, *limits))
        frontend.rx_lo_hz, frontend.tx_lo_hz = settings["frequency", "rx"], settings["frequency", "tx"]
        frontend.rx_gain_db = self._hackrf_rx_gain_db(name, way) if family.key == "HackRF" else settings["gain", "rx"]
        if name == "rate" and settings[name, way] != frontend.sample_rate_hz:
            frontend.sample_rate_hz = settings[name, way]
            self.ring.cut(0)
        if (name, way) == ("gain", "tx"):
            frontend.tx_gain_db = settings[name, way] - family.tx_gains_db[1]

    def stop_sending(self) -> None:
        self.ring.cut(self._now_sample())

    def listen(self) -> None:
        """Starts the receive stream. One in `overflow_share` loses a packet, soon after its first."""
        size = self.family.packet_samples
        self._next = self._now_sample()
        self._hear = self._world.listen(self._role)
        self._lost = None
        if self._rng.random() < self.overflow_share:
            self._lost = self._next + size * (1 + int(self._rng.exponential(LOST_AFTER_SAMPLES) / size))

    def receive(self) -> bytes:
        """Waits for the next packet. Returns it, with any others that are full, and then an empty one."""
        family, clock, size = self.family, self._world.clock, self.family.packet_samples
        is_late = self._now_sample() - self._next > QUEUE_S * self._frontend.sample_rate_hz
        packets = []
        if is_late or self._next == self._lost:
            self._next = self._now_sample() if is_late else self._next + size
            self._lost = None
            self.overflows += 1
            packets += [HEADER.pack(OVERFLOW, 0, 0)] * family.reports_overflow
        least = family.joined_packets * size
        clock.sleep(self._frontend.time_of(self._next + least) - clock.now_s())
        count = max(min(self._now_sample() - self._next, PIECE_SAMPLES), least)
        count = min(count, self._lost - self._next if self._lost else count) // size * size
        samples = self._digitised(self._hear(self._next, count) / FULL_SCALE)
        for part in samples.reshape(-1, size):
            stamp = (HAS_TIME, self.time_ns(self._next)) if family.has_clock else (0, 0)
            packets += [HEADER.pack(size, *stamp), part.tobytes()]
            self._next += size
        return b"".join([*packets, HEADER.pack(0, 0, 0)])

    def _now_sample(self) -> int:
        return math.ceil(self._frontend.sample_at(self._world.clock.now_s()))

    def _hackrf_rx_gain_db(self, name: str, way: str) -> float:
        """The true one, after a setting. What is read back is the sum of the stages as they were asked for."""
        settings = self.settings
        if name == "gain":
            self._amplifier_db = HACKRF_AMPLIFIER_DB * (settings[name, way] >= HACKRF_AMPLIFIER_FROM_DB[way])
        if (name, way) == ("gain", "rx"):
            rest_db = settings[name, way] - self._amplifier_db
            vga_db = rest_db // 6 * 2 if settings[name, way] <= 65 else rest_db * 40 // 62
            settings.update({("AMP", "rx"): self._amplifier_db, ("VGA", "rx"): vga_db, ("LNA", "rx"): rest_db - vga_db})
        elif name in ("LNA", "VGA"):
            settings["gain", "rx"] = sum(settings[stage, "rx"] for stage in ("AMP", "LNA", "VGA"))
        return self._amplifier_db + settings["LNA", "rx"] // 8 * 8 + settings["VGA", "rx"] // 2 * 2

    def _digitised(self, samples: np.ndarray) -> np.ndarray:
        parts, top = samples.astype(np.complex64).view(np.float32), 2 ** (self.family.adc_bits - 1)
        parts *= self.settings["antenna", "rx"]
        if self.settings["agc", "rx"]:
            parts *= 0.2 / max(parts.std(), 1e-6)
        if top < FULL_SCALE:
            parts += self._rng.standard_normal(len(parts), np.float32) * (ADC_NOISE_LSB / top)
        return (np.clip(np.rint(parts * top), -top, top - 1) / np.float32(top)).view(np.complex64)
