import numpy as np
import pytest
from scipy.signal import firwin, lfilter

from controller.ofdm.noise import measure_noise
from tests.controller.signals import WAVEFORM, gaussian

COUNT, POWER = 8192, 0.01**2 / 64


def muted(seed):
    rng = np.random.default_rng(seed)
    return rng, 0.3 - 0.1j + 0.01 * gaussian(rng, COUNT)


@pytest.mark.parametrize("seed", range(20))
def test_clean_air_has_only_white_noise(seed):
    noise = measure_noise(muted(seed)[1], WAVEFORM)
    assert (noise.tones, noise.excess, noise.duty) == ((), (), 0)
    assert noise.power == pytest.approx(POWER, rel=0.05)


@pytest.mark.parametrize(("share", "over_db"), [(0.1, 40), (0.3, 6), (0.8, 40)])
def test_bursts_are_measured_apart_from_the_noise(share, over_db):
    rng, samples = muted(0)
    length = int(share * COUNT)
    samples[1000 : 1000 + length] += 0.01 * 10 ** (over_db / 20) * gaussian(rng, length)
    noise = measure_noise(samples, WAVEFORM)
    assert noise.dc == pytest.approx(0.3 - 0.1j, abs=1e-3)
    assert noise.power == pytest.approx(POWER, rel=0.1)
    assert noise.duty == pytest.approx(share, abs=0.02)
    assert 10 * np.log10(noise.burst_power / POWER) == pytest.approx(over_db, abs=1)
    assert not noise.tones


def test_tones_are_found_between_bins_and_amid_bursts():
    rng, samples = muted(1)
    planted = [(0.1337, 1e-2), (-0.2519, 1e-4)]
    for frequency, power in planted:
        samples += power**0.5 * np.exp(2j * np.pi * frequency * np.arange(COUNT))
    samples[3000:5000] += gaussian(rng, 2000)
    noise = measure_noise(samples, WAVEFORM)
    for (frequency, power), found in zip(planted, noise.tones, strict=True):
        assert found == (pytest.approx(frequency, abs=1e-5), pytest.approx(power, rel=0.05))
    assert noise.power == pytest.approx(POWER, rel=0.1)


def test_a_steady_narrow_signal_raises_its_own_subcarriers_wherever_the_offset_puts_them():
    rng, samples = muted(2)
    narrow = lfilter(firwin(201, 4 / 64), 1, gaussian(rng, COUNT + 200))[200:]  # four subcarriers wide
    noise = measure_noise(samples + 0.03 * narrow * np.exp(2j * np.pi * 12 / 64 * np.arange(COUNT)), WAVEFORM)
    for offset_bins in (0, -2):
        powers = noise.per_subcarrier(WAVEFORM, offset_bins / 64) / POWER
        apart = np.abs(WAVEFORM.bins + offset_bins - 12)
        np.testing.assert_allclose(powers[apart <= 1], 9.5, rtol=0.3)
        np.testing.assert_allclose(powers[apart >= 5], 1, rtol=0.1)


def test_a_receiver_that_gives_only_zeros_has_an_adcs_noise():
    assert measure_noise(np.zeros(4096), WAVEFORM).power == pytest.approx(1 / (6 * 2048**2 * 64))


def test_a_tones_image_is_cancelled_and_costs_no_subcarrier():
    rng, image = np.random.default_rng(3), 0.02 * np.exp(1j)
    analogue = 0.3 * np.exp(2j * np.pi * 0.1337 * np.arange(COUNT)) + 0.01 * gaussian(rng, COUNT)
    noise = measure_noise(analogue + image * analogue.conj() + 0.1j, WAVEFORM)
    assert noise.image == pytest.approx(image, abs=1e-3)
    assert np.count_nonzero(noise.per_subcarrier(WAVEFORM, 0) > 1.1 * POWER) == 2
    later = noise.remove(-analogue - image * analogue.conj() + 0.1j, WAVEFORM)
    assert np.mean(np.abs(later) ** 2) == pytest.approx(64 * POWER, rel=0.05)


def test_two_like_tones_on_either_side_are_not_taken_for_an_image():
    noise = measure_noise(muted(4)[1] + 0.1 * np.cos(2 * np.pi * 0.1337 * np.arange(COUNT)), WAVEFORM)
    assert (noise.image, len(noise.tones)) == (0, 2)
