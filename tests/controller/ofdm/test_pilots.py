import numpy as np
import pytest

from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.pilots import receive_captures, steady_peak
from controller.ofdm.waveform import RMS, Waveform
from tests.controller.signals import WAVEFORM, gaussian, received_pilot, selective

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
    pilots = receive_captures([samples], waveform, Noise())
    assert pilots.offset * waveform.sample_rate_hz == pytest.approx(ppm * 1e-6 * waveform.carrier_hz, abs=300)
    np.testing.assert_allclose(np.abs(pilots.responses[0]), np.abs(gains), atol=0.7)
    assert pilots.scatter == pytest.approx(1, rel=0.25)


def test_a_weak_signals_power_is_not_inflated_by_the_noise():
    rng, waveform = np.random.default_rng(0), Waveform()
    captures = [received_pilot(rng, waveform, np.full((512, 48), 0.7), 20) for _ in range(40)]
    assert receive_captures(captures, waveform, Noise()).sinr.mean() == pytest.approx(0.49, 0.05)


def steady(seed, symbols=24):
    rng = np.random.default_rng(seed)
    gains = 10 * selective(rng, WAVEFORM, 1)[:, 0]
    return rng, gains, received_pilot(rng, WAVEFORM, np.tile(gains, (symbols * 64, 1)), rng.uniform(-50, 50))


@pytest.mark.parametrize("burst_db", [-5, 10, 25, 50])
@pytest.mark.parametrize("seed", range(3))
def test_a_burst_costs_only_the_symbols_that_it_covers(seed, burst_db):
    rng, gains, samples = steady(seed)
    samples[300:930] += samples.std() * 10 ** (burst_db / 20) * gaussian(rng, 630)
    pilots = receive_captures([samples], WAVEFORM, Noise())
    error = np.mean((np.abs(pilots.responses[0]) - np.abs(gains)) ** 2)
    assert pilots.variances[0] == pytest.approx(1 / 13.5, rel=0.15)
    assert 2 * error < 1.8 * pilots.variances[0]
    assert pilots.lost == pytest.approx(11 / 24, abs=0.1)


def test_a_capture_inside_a_burst_is_not_usable_and_a_clean_one_loses_nothing():
    rng, _, samples = steady(0)
    pilots = receive_captures([samples, samples + 1000 * gaussian(rng, len(samples))], WAVEFORM, Noise())
    assert pilots.usable.tolist() == [True, False]
    assert pilots.lost == pytest.approx(0.5, abs=0.01)
    assert receive_captures([steady(seed)[2] for seed in [1] * 3], WAVEFORM, Noise()).lost == 0


@pytest.mark.parametrize("tone_bin", [-20.5, -7.27, 3.03, 11.9, 14.0])
def test_a_tone_as_strong_as_the_pilots_spoils_only_the_subcarriers_beside_it(tone_bin):
    rng, gains, samples = steady(1)

    def tone(count):
        return np.linalg.norm(gains) * np.exp(2j * np.pi * (tone_bin / 64 * np.arange(count) + rng.random()))

    noise = measure_noise(tone(4096) + 8 * gaussian(rng, 4096), WAVEFORM)
    pilots = receive_captures([samples + tone(len(samples))], WAVEFORM, noise)
    apart = np.abs(WAVEFORM.bins + 64 * pilots.offset - tone_bin)
    np.testing.assert_allclose(pilots.sinr[0, apart > 1] ** 0.5, np.abs(gains[apart > 1]), atol=0.7)
    assert pilots.sinr[0, apart.argmin()] < 1


def test_the_agc_sees_the_pilots_peak_and_not_a_bursts():
    rng, _, samples = steady(2)
    own = np.abs(samples.view(np.float32)).max()
    clipped = np.clip(samples.view(np.float32), -own / 20, own / 20).view(np.complex64)
    assert steady_peak(clipped, WAVEFORM, Noise(power=1e-3)) == pytest.approx(own / 20)
    samples[500:900] += 30 * own * gaussian(rng, 400)
    assert steady_peak(samples, WAVEFORM, Noise()) == pytest.approx(own, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_burst_over_half_of_a_capture_leaves_the_offset_alone(seed):
    rng = np.random.default_rng(seed)
    samples = received_pilot(rng, WAVEFORM, np.full((24 * 64, 48), 30.0), 20)
    samples[11 * 64 :] += 500 * gaussian(rng, 13 * 64)
    pilots = receive_captures([samples], WAVEFORM, Noise())
    assert pilots.offset * 4e6 == pytest.approx(48e3, abs=30)
    assert pilots.sinr.mean() == pytest.approx(900, rel=0.02)


@pytest.mark.parametrize("amplitude", [0.6, 5])
def test_a_loud_burst_of_carrier_is_not_taken_for_pilots(amplitude):
    rng, noise = np.random.default_rng(0), Noise(power=1e-6)
    clean = 1e-3 * received_pilot(rng, WAVEFORM, np.full((24 * 64, 48), 10.0), 20)
    hit = clean + amplitude * np.exp(0.77j * np.arange(len(clean))) * (np.arange(len(clean)) > 9 * 64)
    hit = np.clip(hit.view(float), -1, 1).view(complex)
    assert steady_peak(hit, WAVEFORM, noise) == pytest.approx(steady_peak(clean, WAVEFORM, noise), rel=0.15)
    assert receive_captures([hit], WAVEFORM, noise).sinr.mean() == pytest.approx(100, rel=0.05)
