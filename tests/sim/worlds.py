import numpy as np

from sim.clock import SimClock
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.devices.virtual_world import build_world

CLEAN = {
    "scene.coherence_ms": np.inf,
    "faults.oscillators_ppm": (0, 0, 0),
    "faults.image_db": -200,
    "faults.lo_leak_db": -200,
    "faults.dc_spur_dbfs": -200,
    "faults.phase_noise_deg": 0,
    "faults.linewidth_hz": 0,
}


def world_of(changes, seed=0):
    """A still world whose radios have only the faults that a test gives them."""
    bench = Bench().changed(CLEAN | changes)
    return build_world(bench, load_surface(bench.surface, bench.waveform.carrier_hz), SimClock(False), seed)


def send_tone(world, amplitude=0.25):
    """At an eighth of the sample rate. At this rms, each pilot's amplitude over its noise is the link's gain."""
    world.radios["source"].load(amplitude * np.exp(2j * np.pi * np.arange(64) / 8))
    world.radios["source"].tx_gain_db = -20


def hear(world, role, start_s, count, gain_db=40):
    """Samples in units of the thermal noise's rms."""
    world.radios[role].rx_gain_db = gain_db
    return world.receive(role, start_s, count) / (2048 * 10 ** ((gain_db + 0.4 * np.sin(1.7 * gain_db) - 104) / 20))
