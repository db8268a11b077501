import numpy as np
import pytest

from controller.ofdm.pilots import demodulate, measure_floor, split_symbols
from controller.ofdm.waveform import RMS, Waveform
from tests.controller.signals import gaussian, received_pilot, selective

WAVEFORMS = [Waveform(), Waveform(5.8e9), Waveform(fft_size=16, subcarriers=4, dc_guard=1, prefix_samples=8)]


@pytest.mark.parametrize("waveform", [Waveform(), Waveform(fft_size=256, subcarriers=200)])
def test_the_pilot_is_flat_in_frequency_and_nearly_so_in_time(waveform):
    samples = waveform.modulate(waveform.pilot)
    spectrum = np.fft.fft(samples)
    half = waveform.fft_size // 2
    fine = np.fft.ifft(np.concatenate([spectrum[:half], np.zeros(14 * half), spectrum[half:]]))
    assert 10 * np.log10(np.max(np.abs(fine) ** 2) / np.mean(np.abs(fine) ** 2)) < 4.5
    assert np.sqrt(np.mean(np.abs(samples) ** 2)) == pytest.approx(RMS)
    assert np.count_nonzero(np.abs(spectrum) > 1e-9) == waveform.subcarriers
    assert np.abs(spectrum[[0, 1, 2, -1, -2, half]]).max() < 1e-9


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("ppm", [-50, -26.04, -13.02, 0, 3, 39.06, 50])  # whole and half bins among them
def test_offset_and_gains_are_recovered(waveform, ppm):
    rng = np.random.default_rng(7)
    gains = 10 * selective(rng, waveform, 1)[:, 0]
    samples = received_pilot(rng, waveform, np.tile(gains, (24 * waveform.fft_size, 1)), ppm)
    pilots = demodulate(split_symbols(samples, waveform)[None], waveform)
    assert pilots.offset * waveform.sample_rate_hz == pytest.approx(ppm * 1e-6 * waveform.carrier_hz, abs=300)
    np.testing.assert_allclose(np.abs(pilots.responses[0]), np.abs(gains), atol=0.7)
    assert pilots.scatter[0] == pytest.approx(1, rel=0.25)


def test_a_weak_signals_power_is_not_inflated_by_the_noise():
    rng, waveform = np.random.default_rng(0), Waveform()
    captures = [received_pilot(rng, waveform, np.full((512, 48), 0.7), 20) for _ in range(40)]
    assert demodulate(split_symbols(np.array(captures), waveform), waveform).power(1).mean() == pytest.approx(
        0.49, 0.05
    )


def test_the_floor_ignores_a_short_burst():
    rng = np.random.default_rng(0)
    samples = 0.3 - 0.1j + 0.08 * gaussian(rng, 4032)
    samples[1000:1300] += 0.5 * gaussian(rng, 300)
    dc, noise = measure_floor(samples, Waveform())
    assert dc == pytest.approx(0.3 - 0.1j, abs=0.01)
    assert noise == pytest.approx(0.08**2 / 64, rel=0.07)
