"""What a receiver hears must agree with the truth that the scorer is given."""

import numpy as np
import pytest

from sim.clock import SimClock
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.devices.virtual_world import build_world

STILL = Bench().changed({"scene.coherence_ms": np.inf})


def world_of(changes, seed=0):
    bench = STILL.changed(changes)
    return build_world(bench, load_surface(bench.surface, bench.waveform.carrier_hz), SimClock(False), seed)


@pytest.mark.parametrize("receiver", ["destination", "source"])
def test_a_plain_link_is_heard_as_the_truth_says_by_another_radio_or_by_the_sender(receiver):
    world = world_of({"topology": "link", "scene.direct_loss_db": 0.0, "faults.oscillators_ppm": (0, 0, 0)})
    assert set(world.radios) == {"source", "destination"}
    world.radios["source"].load(0.25 * np.exp(2j * np.pi * np.arange(64) / 8))
    world.radios["source"].tx_gain_db = -20
    link = world.true_links(np.array([1 / 8]), 0.0, {"source": -20}, [("source", receiver)])[0, 0]
    ratios = []
    for pattern in np.random.default_rng(0).integers(4, size=(4, 1, 64)):
        world.clock.sleep(1.0)
        world.latch(pattern)
        spectrum = np.abs(np.fft.fft(world.receive(receiver, world.clock.now_s() + 1e-3, 4096))) / 4096
        ratios.append(np.linalg.norm(spectrum[490:535]) / abs(link[:-1] @ world.panel.reflect(pattern)[0] + link[-1]))
    gain = 2048 * 10 ** ((40 + 0.4 * np.sin(68) - 104) / 20) * (48 / 64) ** 0.5
    np.testing.assert_allclose(ratios, gain, rtol=0.005)
