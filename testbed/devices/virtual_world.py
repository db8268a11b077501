"""The simulated room of a bench file."""

import numpy as np

from firmware_iface.clock import Clock
from sim.layout import Layout, lay_out
from sim.legs import Path, Propagation
from sim.panel import Panel
from sim.propagation import draw_room
from sim.world import World
from testbed.bench.file import Bench
from testbed.devices.surface import Surface


def build_world(bench: Bench, surface: Surface, clock: Clock, seed: int) -> World:
    panel_rng, world_rng = np.random.default_rng([seed, 0]).spawn(2)
    (room_rng,) = world_rng.spawn(1)
    waveform = bench.waveform
    layout = layout_of(bench)
    plates = layout.plate_numbers().reshape(surface.shape)
    return World(
        bench.scene,
        _room(bench, layout, room_rng),
        bench.faults,
        Panel(plates, surface.table, surface.dead, bench.faults, panel_rng),
        _paths(bench),
        waveform.carrier_hz,
        waveform.sample_rate_hz,
        waveform.subcarriers / waveform.fft_size,
        clock,
        world_rng,
    )


def layout_of(bench: Bench) -> Layout:
    """Where the bench's scene puts its radios and its panels."""
    panels = [panel.window for panel, _ in bench.surface.boards()]
    return lay_out(bench.scene, (bench.surface.rows, bench.surface.columns), _paths(bench), panels)


def _paths(bench: Bench) -> tuple[Path, ...]:
    return tuple((link.sender, link.receiver) for link in bench.all_links)


def _room(bench: Bench, layout: Layout, rng: np.random.Generator) -> Propagation:
    if bench.scene.channels:
        from testbed.channel_files.as_room import read_room

        return read_room(bench)
    return draw_room(bench.scene, layout, _paths(bench), bench.waveform.carrier_hz, bench.waveform.sample_rate_hz, rng)
