"""The simulated room of a bench file."""

import numpy as np

from firmware_iface.clock import Clock
from sim.panel import Panel
from sim.world import World
from testbed.bench.file import Bench
from testbed.devices.surface import Surface


def build_world(bench: Bench, surface: Surface, clock: Clock, seed: int) -> World:
    panel_rng, world_rng = np.random.default_rng([seed, 0]).spawn(2)
    panel = Panel(surface.shape, surface.table, surface.dead, bench.faults, panel_rng)
    waveform = bench.waveform
    occupied = waveform.subcarriers / waveform.fft_size
    paths = [(link.sender, link.receiver) for link in bench.all_links]
    return World(
        bench.scene,
        bench.faults,
        panel,
        paths,
        waveform.carrier_hz,
        waveform.sample_rate_hz,
        occupied,
        clock,
        world_rng,
    )
