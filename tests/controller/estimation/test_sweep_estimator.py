import numpy as np
import pytest

from controller.estimation.estimate import Interfered, NotFound, Rejected
from controller.estimation.surface.settling import fit_settling
from controller.estimation.sweep.denoise import denoise
from controller.estimation.sweep.estimator import SweepEstimator
from controller.estimation.sweep.sequence import layout_of
from controller.estimation.sweep.switching import dwell_samples_for, dwell_symbols, find_switches
from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.waveform import Waveform
from tests.controller.signals import WAVEFORM, SweptLink, error_db, gaussian, selective

NOISE = Noise(SweptLink.DC)


def gathered(link, captures, noise=NOISE):
    estimator = SweepEstimator(layout_of(link.reflections), link.dwell, link.waveform, link.guard)
    for samples in captures:
        estimator.add(samples.astype(np.complex64), noise)
    return estimator


def estimate(link):
    return gathered(link, [link.capture()]).estimate()


def surface_errors_db(estimate, links):
    """The groups' real and claimed errors, over their power."""
    turn = np.exp(1j * np.angle(np.sum(estimate.links.conj() * links, axis=1)))[:, None]
    errors = np.mean(np.abs(estimate.links * turn - links)[:, :-1] ** 2), estimate.variance
    return 10 * np.log10(errors / np.mean(np.abs(links[:, :-1]) ** 2))


@pytest.mark.parametrize("duty", [0, 0.3])
@pytest.mark.parametrize("clock", [-0.012, 0, 0.005, 0.012])
def test_switches_are_found_whatever_the_boards_clock(clock, duty):
    link = SweptLink(1, 64, 10, clock=clock, duty=duty)
    found, dwell = find_switches(NOISE.remove(link.capture(), WAVEFORM), link.dwell, WAVEFORM), 160 * (1 + clock)
    assert abs((found.first - link.first_switch + dwell / 2) % dwell - dwell / 2) < 8
    assert abs(found.dwell - dwell) * len(link.reflections) < 12


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("groups", "taps"), [(3, 4), (8, 4), (20, 1), (32, 4)])
def test_gains_are_recovered_from_any_start(seed, groups, taps):
    link = SweptLink(seed, groups, 25, taps=taps, table=(0.6j, 0.2 - 0.4j), ppm=(-1) ** seed * 50)
    found = estimate(link)
    assert error_db(found.links, link.links) < -18
    assert (found.lost, found.missing) == (0, 0)
    shown = np.abs(link.links[:, :-1] @ link.reflections[0] + link.links[:, -1])
    np.testing.assert_allclose(found.reference_power**0.5, shown, atol=0.9)


@pytest.mark.parametrize(
    "waveform",
    [Waveform(fft_size=16, subcarriers=4, dc_guard=1, prefix_samples=8), Waveform(fft_size=256, subcarriers=200)],
)
def test_other_waveforms(waveform):
    link = SweptLink(0, 8, 30, taps=2, ppm=20, waveform=waveform)
    assert error_db(estimate(link).links, link.links) < -25


def test_the_variance_is_the_real_error_and_denoising_lowers_it():
    link = SweptLink(0, 64, 8)
    estimator = gathered(link, [link.capture()])
    plain, clean = (surface_errors_db(estimator.estimate(denoised), link.links) for denoised in (False, True))
    assert plain[1] == pytest.approx(plain[0], abs=1.5)
    assert clean[1] == pytest.approx(clean[0], abs=1.5)
    assert clean[0] < plain[0] - 7


def test_denoising_keeps_an_echo_beyond_the_prefix():
    rng = np.random.default_rng(0)
    gains = 30 * (selective(rng, WAVEFORM, 17) + 0.4 * WAVEFORM.advance(-24)[:, None] * gaussian(rng, 17))
    noisy = (gains + gaussian(rng, 48, 17)).astype(np.complex64)
    denoise(noisy, 1.0, WAVEFORM)
    assert error_db(noisy, gains) < -30


@pytest.mark.parametrize("seed", range(6))
def test_further_captures_fill_in_what_bursts_destroyed(seed):
    link = SweptLink(seed, 32, 12, duty=0.3, jitter_deg=1)
    estimator = gathered(link, [link.capture() for _ in range(6)])
    assert estimator.missing < 0.04
    assert 0.25 < estimator.lost < 0.6  # a burst also takes the rest of its dwells
    assert error_db(estimator.estimate().links, link.links) < (-12 if estimator.missing else -20)


@pytest.mark.parametrize("seed", range(3))
def test_the_variance_allows_for_patterns_that_stay_missing(seed):
    link = SweptLink(seed, 64, 20, taps=8)
    samples = link.capture()
    samples[np.arange(len(samples)) % 1700 < 200] += 3000
    found = gathered(
        link, [samples * np.exp(1j * (np.abs(samples) > 2000) * link.rng.normal(0, 9, len(samples)))]
    ).estimate()
    real_db, claimed_db = surface_errors_db(found, link.links)
    assert found.missing == pytest.approx(0.2, abs=0.08)
    assert claimed_db == pytest.approx(real_db, abs=1.5)
    along = np.abs(np.vecdot(link.links[:, :-1], found.links[:, :-1])).sum() / np.sum(np.abs(link.links[:, :-1]) ** 2)
    assert along == pytest.approx(1, abs=0.08)  # and not 0.8, which would read every SNR 2 dB low


def test_a_tone_is_charged_to_the_subcarriers_beside_it_alone():
    link = SweptLink(0, 32, 12, tone_db=0, ppm=0)
    found = gathered(link, [link.capture()], measure_noise(link.muted(), WAVEFORM)).estimate()
    beside = np.abs(WAVEFORM.bins - link.TONE_BIN) < 1
    assert error_db(found.links[~beside], link.links[~beside]) < -19
    assert np.sum(np.abs(found.links[beside]) ** 2, axis=1).max() < 0.2


@pytest.mark.parametrize("ppm", [0, 30])
@pytest.mark.parametrize("direct_db", [20, 30, 45])
@pytest.mark.parametrize("seed", range(3))
def test_a_strong_direct_path_and_its_phase_noise_leave_the_gains_in_phase_with_it(seed, direct_db, ppm):
    link = SweptLink(seed, 32, 12, direct_db, taps=1, ppm=ppm, jitter_deg=1)
    found, true = (np.real(x[:, -1].conj() @ x[:, :-1]) for x in (estimate(link).links, link.links))
    assert np.corrcoef(found, true)[0, 1] > 0.95


@pytest.mark.parametrize("rate_hz", [4e6, 30.72e6])
def test_a_dwell_keeps_its_symbols_through_seconds_and_back(rate_hz):
    for settle in range(2000):
        dwell = dwell_samples_for(2, WAVEFORM, settle)
        assert dwell_symbols(dwell / rate_hz * rate_hz, WAVEFORM, settle / rate_hz * rate_hz) == 2


def test_slow_elements_are_waited_for():
    link = SweptLink(1, time_constant=160, guard=480)
    assert error_db(estimate(link).links, link.links) < -19


@pytest.mark.parametrize("changes", [{}, {"duty": 0.2}, {"direct_db": 25, "jitter_deg": 1}])
@pytest.mark.parametrize("time_constant_us", [0, 15, 40])
@pytest.mark.slow
def test_the_elements_time_constant_is_measured(time_constant_us, changes):
    link = SweptLink(2, 8, 12, symbols=24, time_constant=4 * time_constant_us, **changes)
    found = fit_settling(link.capture(2), NOISE, 18, link.dwell, WAVEFORM)
    assert found.time_constant_s * 1e6 == pytest.approx(time_constant_us, abs=2 + 3e6 * found.uncertainty_s)
    assert found.uncertainty_s < (20e-6 if "direct_db" in changes else 3e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_surface_that_is_not_on_the_air_is_never_found(seed):
    link = SweptLink(seed, [4, 16][seed % 2], -80, 90 + 3 * seed, jitter_deg=1)
    samples = link.capture()
    wobble = 1 + 0.005 * np.repeat(link.rng.normal(size=len(samples)), 200)[: len(samples)]
    with pytest.raises(NotFound):
        gathered(link, [samples * wobble]).estimate()


def test_a_sender_that_stops_early_leaves_patterns_missing():
    link = SweptLink(0, 64)
    samples = link.capture()
    samples[-800:] = link.muted(800)
    found = gathered(link, [samples]).estimate()
    assert 0 < found.missing < 0.08
    assert error_db(found.links, link.links) < -10


SPOILERS = {
    "only noise": (lambda samples, rng: 8 * gaussian(rng, len(samples)), Rejected),
    "silence": (lambda samples, rng: 0 * samples, NotFound),
    "lost samples": (lambda samples, rng: np.concatenate([samples[:2200], samples[2530:], samples[:330]]), Rejected),
    "one long burst": (lambda samples, rng: samples + 1000 * gaussian(rng, len(samples)), Interfered),
    "played backwards": (lambda samples, rng: samples[::-1].conj(), Rejected),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_spoiled_capture_is_rejected(spoiler, seed):
    link, (spoil, error) = SweptLink(seed), SPOILERS[spoiler]
    with pytest.raises(error):
        gathered(link, [spoil(link.capture() - link.DC, link.rng)], Noise()).estimate()
