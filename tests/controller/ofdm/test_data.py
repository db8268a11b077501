import numpy as np
import pytest

from controller.ofdm import packet, qam
from controller.ofdm.noise import Noise, measure_noise
from tests.controller.signals import WAVEFORM, bursts, gaussian


@pytest.mark.parametrize("width", qam.BITS.values())
def test_qam_has_unit_power_and_neighbours_differ_in_one_bit(width):
    bits = np.arange(2**width)[:, None] >> np.arange(width) & 1
    points = qam.to_symbols(bits, width)[:, 0]
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    np.testing.assert_array_equal(qam.to_bits(points[:, None], width), bits)
    distances = np.abs(points[:, None] - points)
    one, other = np.nonzero(np.isclose(distances, distances[distances > 0].min()))
    assert set((bits[one] != bits[other]).sum(axis=1)) == {1}


NOISE = Noise(power=0.004**2 / 64)
COUNT = packet.capture_samples(WAVEFORM)


def sent(rng, used=1):
    """The bits, and a function that gives a capture from any start."""
    bits = rng.integers(2, size=(48, packet.SYMBOLS * 4))
    samples = packet.modulate_packet(qam.to_symbols(bits, 4) * used, WAVEFORM)
    echoed = 0.3 * np.roll(samples, -2) + samples + 0.4j * np.roll(samples, 3)

    def capture(start):
        heard = np.resize(np.roll(echoed, -start), COUNT) + 0.004 * gaussian(rng, COUNT)
        return heard * np.exp(2j * np.pi * (rng.uniform(-0.002, 0.002) * np.arange(COUNT) + rng.random()))

    return bits, capture


def test_a_packet_is_found_wherever_the_capture_starts():
    rng = np.random.default_rng(0)
    bits, capture = sent(rng)
    for start in [*range(-460, 200, 29), *rng.integers(6656, size=12)]:
        heard = packet.receive_packet(capture(start), WAVEFORM, NOISE, 4)
        np.testing.assert_array_equal(qam.to_bits(heard.values, 4), bits, f"from {start}")
        assert heard.repeats == 0


@pytest.mark.parametrize(("level", "longest"), [(0.08, 3000), (5, 3000), (5, 400)])
@pytest.mark.parametrize("seed", range(3))
def test_symbols_that_bursts_destroy_are_taken_from_later_copies(seed, level, longest):
    rng = np.random.default_rng(seed)
    used = rng.random((48, 1)) < 0.8  # the others are frames that a relay dropped
    bits, capture = sent(rng, used)

    def receive():
        wifi = level * bursts(rng, COUNT, 0.25, longest) * gaussian(rng, COUNT)
        return packet.receive_packet(capture(rng.integers(6656)) + wifi, WAVEFORM, NOISE, 4)

    heard = receive()
    for _ in range(4):
        heard = heard.mended(receive())
    np.testing.assert_array_equal(qam.to_bits(heard.values, 4)[used[:, 0]], bits[used[:, 0]])
    assert heard.damage.max() <= 1


def test_a_tone_costs_only_the_frames_beside_it():
    rng = np.random.default_rng(0)
    bits, capture = sent(rng)
    tone = 0.25 * np.exp(2j * np.pi * 9.45 / 64 * np.arange(COUNT))
    noise = measure_noise(tone + 0.004 * gaussian(rng, COUNT), WAVEFORM)
    heard = packet.receive_packet(capture(1000) + tone, WAVEFORM, noise, 4)
    assert np.count_nonzero((qam.to_bits(heard.values, 4) != bits).any(axis=1)) <= 2
    assert heard.repeats == 0


@pytest.mark.parametrize("seed", range(8))
def test_symbols_far_from_the_few_pilots_that_survive_are_not_trusted(seed):
    rng = np.random.default_rng(seed)
    bits, capture = sent(rng)
    place = np.arange(COUNT) % packet.packet_samples(WAVEFORM)
    hit = (place < packet.PILOTS * 64) & (np.arange(COUNT) > 4 * 64) | (place > 2000) & (place < 5000)
    jitter = np.exp(0.04j * np.repeat(rng.normal(size=COUNT // 64), 64))
    heard = packet.receive_packet(capture(0) * jitter + 5 * hit * gaussian(rng, COUNT), WAVEFORM, NOISE, 4)
    wrong = (qam.to_bits(heard.values, 4) != bits).reshape(48, packet.SYMBOLS, 4).any(axis=(0, 2))
    assert (heard.damage[wrong] > 1).all()
