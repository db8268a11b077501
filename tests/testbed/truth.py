"""Judging an emulated run on its world's true channel: `from tests.testbed.truth import loss_db`."""

import numpy as np

from controller import Channels, solve
from controller.rate import db_per_subcarrier, snrs, sum_bits
from testbed.devices.surface import load_surface
from testbed.lab.settings import to_waveform


def true_links(emulation):
    """(links, N, M + 1) now, with every transmitter at the scene's power."""
    waveform, world = to_waveform(emulation.bench.waveform), emulation.world
    return world.true_links(waveform.bins / waveform.fft_size, world.clock.now_s(), dict.fromkeys(world.radios, -20))


def loss_db(emulation, line):
    """Of a line's patterns, against `fast` with perfect knowledge."""
    bench, links = emulation.bench, true_links(emulation)
    table = load_surface(bench.surface, bench.waveform.carrier_hz).table
    reflections = emulation.world.panel.reflect(np.array(line["states"]))
    applied = sum_bits(snrs(links, reflections, bench.solver.case), np.array(line["matching"]))
    perfect = solve(Channels.from_links(links), "fast", bench.solver.case, state_table=table).sum_bits
    return db_per_subcarrier(perfect - applied, bench.waveform.subcarriers)
