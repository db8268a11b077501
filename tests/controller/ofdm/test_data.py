import numpy as np
import pytest

from controller.ofdm import burst, qam
from controller.ofdm.waveform import Waveform
from tests.controller.signals import gaussian


@pytest.mark.parametrize("width", qam.BITS.values())
def test_qam_has_unit_power_and_neighbours_differ_in_one_bit(width):
    bits = np.arange(2**width)[:, None] >> np.arange(width) & 1
    points = qam.to_symbols(bits, width)[:, 0]
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    np.testing.assert_array_equal(qam.to_bits(points[:, None], width), bits)
    distances = np.abs(points[:, None] - points)
    one, other = np.nonzero(np.isclose(distances, distances[distances > 0].min()))
    assert set((bits[one] != bits[other]).sum(axis=1)) == {1}


def test_a_burst_is_found_wherever_the_capture_starts():
    rng, waveform = np.random.default_rng(0), Waveform()
    bits = rng.integers(2, size=(48, burst.SYMBOLS * 4))
    sent = burst.modulate_burst(qam.to_symbols(bits, 4), waveform)
    echoed = 0.3 * np.roll(sent, -2) + sent + 0.4j * np.roll(sent, 3)
    count = burst.capture_samples(waveform)
    for start in [*range(-460, 200, 13), *rng.integers(len(sent), size=20)]:
        samples = np.resize(np.roll(echoed, -start), count) + 0.004 * gaussian(rng, count)
        samples *= np.exp(2j * np.pi * (rng.uniform(-0.002, 0.002) * np.arange(count) + rng.random()))
        received, channel = burst.demodulate_burst(samples.astype(np.complex64), waveform)
        np.testing.assert_array_equal(qam.to_bits(received / channel[:, None], 4), bits, f"from {start}")
