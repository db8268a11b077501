import numpy as np
import pytest

from controller.estimation.denoise import denoise
from controller.estimation.estimate import Rejected
from controller.estimation.sweep import estimate_sweep
from controller.estimation.switching import capture_samples, find_switches
from controller.ofdm.waveform import Waveform
from firmware_iface.sweep import Sweep
from tests.controller.signals import error_db, gaussian, received_pilot, selective

WAVEFORM, DWELL = Waveform(), 160


def swept(seed, groups=16, snr_db=25.0, table=(1, -1), clock=0.005, ppm=50, taps=4):
    rng = np.random.default_rng(seed)
    base, rows = rng.integers(2, size=groups), max(8, 1 << (groups - 1).bit_length())
    reflections = np.array(table)[Sweep(base, 1 - base, np.arange(groups) + (groups < rows), rows).patterns()]
    links = selective(rng, WAVEFORM, groups + 1, taps) * np.sqrt(10 ** (snr_db / 10) / (groups + 1))
    dwell, start = DWELL * (1 + clock), rng.uniform(0, DWELL * len(reflections))
    shown = ((np.arange(capture_samples(len(reflections), DWELL)) + start) // dwell).astype(int) % len(reflections)
    gains = (reflections @ links[:, :-1].T + links[:, -1])[shown]
    return received_pilot(rng, WAVEFORM, gains, ppm), reflections, links, (-start % dwell, dwell)


@pytest.mark.parametrize("clock", [-0.012, -0.005, 0, 0.005, 0.012])
def test_switches_are_found_whatever_the_boards_clock(clock):
    samples, reflections, _, (first, dwell) = swept(1, 64, 10, clock=clock)
    found_first, found_dwell = find_switches(samples, 64, DWELL)
    assert abs((found_first - first + dwell / 2) % dwell - dwell / 2) < 6
    assert abs(found_dwell - dwell) * len(reflections) < 10


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("groups", "taps"), [(3, 4), (8, 4), (20, 1), (32, 4)])
def test_gains_are_recovered_from_any_start(seed, groups, taps):
    samples, reflections, links, _ = swept(seed, groups, table=(0.6j, 0.2 - 0.4j), ppm=(-1) ** seed * 50, taps=taps)
    assert error_db(estimate_sweep(samples, reflections, DWELL, WAVEFORM).links, links) < -18


def test_the_variance_is_the_real_error_and_denoising_lowers_it():
    samples, reflections, links, _ = swept(0, 64, 8)
    plain, clean = (estimate_sweep(samples, reflections, DWELL, WAVEFORM, denoised) for denoised in (False, True))
    power = np.mean(np.abs(links) ** 2)
    for estimate in (plain, clean):
        assert error_db(estimate.links, links) == pytest.approx(10 * np.log10(estimate.variance / power), abs=1.5)
    assert error_db(clean.links, links) < error_db(plain.links, links) - 7


def test_denoising_keeps_an_echo_beyond_the_prefix():
    rng = np.random.default_rng(0)
    gains = 30 * (selective(rng, WAVEFORM, 17) + 0.4 * WAVEFORM.advance(-24)[:, None] * gaussian(rng, 17))
    assert error_db(denoise(gains + gaussian(rng, 48, 17), np.ones(17), WAVEFORM)[0], gains) < -30


def _burst(samples, rng):
    samples[2000:2300] += 300 * gaussian(rng, 300)
    return samples


SPOILERS = {
    "only noise": lambda samples, rng: 8 * gaussian(rng, len(samples)),
    "silence": lambda samples, rng: 0 * samples,
    "a surface that stands still": lambda s, rng: received_pilot(rng, WAVEFORM, np.full((len(s), 48), 10), 20),
    "lost samples": lambda samples, rng: np.concatenate([samples[:2200], samples[2530:], samples[:330]]),
    "interference": _burst,
    "played backwards": lambda samples, rng: samples[::-1].conj(),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_spoiled_capture_is_rejected(spoiler, seed):
    samples, reflections, _, _ = swept(seed)
    spoiled = SPOILERS[spoiler](samples, np.random.default_rng(seed)).astype(np.complex64)
    with pytest.raises(Rejected):
        estimate_sweep(spoiled, reflections, DWELL, WAVEFORM)
