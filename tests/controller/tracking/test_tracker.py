import numpy as np
import pytest
from scipy.special import j0

from controller.estimation.estimate import Estimate
from controller.tracking.coherence import coherence_s
from controller.tracking.doppler import DopplerSpectrum
from controller.tracking.tracker import Tracker
from testbed.benchmark.tracking import compare, drifting, jakes, measured, running_mean, score, tracked
from tests.controller.signals import error_db, gaussian


def moving(rng, coherence):
    """Gains whose correlation is 0.25 at a lag of `coherence`: tones with Gaussian Doppler shifts."""
    shifts = rng.normal(size=(12, 65, 16)) * np.sqrt(2 * np.log(4)) / coherence
    weights = gaussian(rng, 12, 65, 16) / 4
    return lambda time_s: np.sum(weights * np.exp(1j * shifts * time_s), axis=2)


def follow(rng, channel, noise, tracker=None, first=0, count=20):
    tracker = tracker or Tracker()
    for time_s in 0.04 * np.arange(first, first + count):
        seen = (channel(time_s) + np.sqrt(noise) * gaussian(rng, 12, 65)) * np.exp(7j * rng.random((12, 1)))
        tracker.update(Estimate(seen, noise, np.zeros((1, 12))), time_s)
        tracker.learn()
    return tracker, seen, time_s


@pytest.mark.parametrize("coherence", [0.08, 0.2, 1.0])
@pytest.mark.slow
def test_the_coherence_time_is_measured(coherence):
    rng = np.random.default_rng(0)
    tracker, _, _ = follow(rng, moving(rng, coherence), 0.01)
    assert coherence_s(tracker.coherence.decay) == pytest.approx(coherence, rel=0.15)


@pytest.mark.parametrize(("coherence", "noise"), [(0.15, 0.001), (1e6, 0.1)])
def test_the_prediction_beats_the_newest_estimate(coherence, noise):
    rng = np.random.default_rng(0)
    channel = moving(rng, coherence)
    tracker, newest, time_s = follow(rng, channel, noise)
    truth = channel(time_s + 0.02)
    assert error_db(tracker.predict(time_s + 0.02, time_s + 0.02), truth) < error_db(newest, truth) - 4


@pytest.mark.parametrize("coherence", [0.02, 0.05, 0.2, 1e6])
def test_a_prediction_keeps_the_links_power(coherence):
    rng = np.random.default_rng(0)
    tracker, _, time_s = follow(rng, moving(rng, coherence), 0.001)
    assert np.mean(np.abs(tracker.predict(time_s + 0.02, time_s + 0.02)) ** 2) == pytest.approx(1, rel=0.15)


def test_a_sudden_change_is_followed_at_once():
    rng = np.random.default_rng(0)
    tracker, _, _ = follow(rng, moving(rng, 1e6), 0.01)
    after = moving(rng, 1e6)
    _, _, time_s = follow(rng, after, 0.01, tracker, first=20, count=1)
    assert error_db(tracker.predict(time_s, time_s), after(time_s)) < -18


def test_mirrored_subcarriers_are_turned_back():
    rng, tracker = np.random.default_rng(0), Tracker()
    links = gaussian(rng, 12, 65)
    for time_s in range(4):
        seen = np.where(rng.random((12, 1)) < 0.5, links, links.conj()) if time_s else links
        tracker.update(Estimate(seen, 1e-4, np.zeros((1, 12)), seen.conj()), time_s)
        tracker.learn()
    assert error_db(tracker.predict(4, 4), links) < -40


@pytest.mark.parametrize("doppler", [0.3, 1.0, 2.0])
def test_the_learnt_predictor_is_near_the_one_that_knows_jakes_correlation(doppler):
    times = np.cumsum(np.random.default_rng(0).uniform(0.8, 1.3, 10))
    noises, target = np.full(10, 0.003), times[-1:] + 1.1
    covariance = j0(doppler * np.subtract.outer(times, times)) + np.diag(noises)
    ahead = j0(doppler * (target - times))
    spectrum = DopplerSpectrum()
    spectrum.learn(times, noises, covariance, 100)

    def error(weights):
        return 1 - 2 * weights @ ahead + weights @ covariance @ weights

    assert error(spectrum.weights(times, noises, target)) < 1.25 * error(np.linalg.solve(covariance, ahead))


def test_a_jump_in_a_moving_channel_is_not_extrapolated():
    rng = np.random.default_rng(0)
    before, other = moving(rng, 0.3), moving(rng, 0.3)
    tracker, _, _ = follow(rng, before, 0.001)

    def after(time_s):
        return 0.8 * before(time_s) + 0.6 * other(time_s)

    for cycle in range(20, 24):
        _, newest, time_s = follow(rng, after, 0.001, tracker, first=cycle, count=1)
        truth = after(time_s + 0.04)
        gain_db = error_db(newest, truth) - error_db(tracker.predict(time_s + 0.04, time_s + 0.04), truth)
        assert gain_db > (-0.1 if cycle < 22 else 4)


def test_a_strong_still_direct_path_does_not_hide_moving_elements():
    rng = np.random.default_rng(0)
    elements = moving(rng, 0.15)

    def channel(time_s):
        return np.where(np.arange(65) == 64, 100, elements(time_s))

    tracker, newest, time_s = follow(rng, channel, 0.001)
    truth, predicted = channel(time_s + 0.03), tracker.predict(time_s + 0.03, time_s + 0.03)
    assert error_db(predicted[:, :-1], truth[:, :-1]) < error_db(newest[:, :-1], truth[:, :-1]) - 4
    assert coherence_s(tracker.coherence.decay) < 0.2


def test_a_passing_disturbance_is_not_remembered_as_fast_motion():
    rng = np.random.default_rng(0)
    room = moving(rng, 1.0)
    tracker, _, _ = follow(rng, room, 0.001)
    follow(rng, moving(rng, 1.0), 0.001, tracker, first=20, count=1)
    follow(rng, room, 0.001, tracker, first=21, count=3)
    assert coherence_s(tracker.coherence.decay) > 0.5


def test_averaging_noisy_elements_does_not_inflate_a_strong_direct_path():
    rng = np.random.default_rng(0)
    links = np.where(np.arange(65) == 64, 300, gaussian(rng, 12, 65))
    tracker, _, time_s = follow(rng, lambda time_s: links, 2.0)
    predicted = tracker.predict(time_s, time_s + 0.04)
    assert np.abs(predicted[:, -1]).mean() == pytest.approx(300, rel=0.02)
    assert error_db(predicted[:, :-1], links[:, :-1]) < -3


@pytest.mark.parametrize("variance", [1.0, 0.01])
@pytest.mark.parametrize(("steady", "memory"), [(1, 1), (0.9, 1), (0.9, 300), (0.5, 20)])
def test_with_a_steady_part_it_is_not_behind_holding_or_any_running_mean(steady, memory, variance):
    rng = np.random.default_rng(0)
    truths = drifting(rng, (120, 8, 65), steady, memory)
    ours, rivals = compare(measured(rng, truths, variance), truths, variance)
    assert ours.error_db < min(rival.error_db for rival in rivals) + 0.1


def test_it_is_not_behind_a_running_mean_when_each_antenna_jumps_by_quarter_turns():
    """As in the CSI of Intel's 5300 card. The estimates' stated variance says nothing of the jumps."""
    rng, behind_db = np.random.default_rng(0), []
    for _ in range(4):
        jumps = 1j ** rng.choice([0, 0, 0, 1, -1], (200, 1, 4))
        estimates = measured(rng, drifting(rng, (200, 6, 4), 0.98, 30) * jumps, 0.003)
        ours, rivals = compare(estimates, estimates, 0.003)
        behind_db.append(ours.loss_db - min(rival.loss_db for rival in rivals))
    assert np.mean(behind_db) < 0.1


@pytest.mark.parametrize("doppler_rad", [0.3, 1.0])
def test_on_jakes_fading_it_is_near_the_filter_that_knows_the_correlation(doppler_rad):
    rng, lags = np.random.default_rng(0), np.arange(10)
    truths = jakes(rng, (80, 8, 65), 0, doppler_rad)
    ahead = j0(doppler_rad * (1 + lags))
    least = 1 - ahead @ np.linalg.solve(j0(doppler_rad * (lags[:, None] - lags)) + 0.01 * np.eye(10), ahead)
    found = score(tracked(measured(rng, truths, 0.01), 0.01)[20:-1], truths[21:])
    assert found.error_db < 10 * np.log10(least) + 1


@pytest.mark.parametrize("variance", [0.3, 0.003])
def test_after_a_lasting_change_it_averages_only_what_came_since(variance):
    rng = np.random.default_rng(0)
    truths = gaussian(rng, 2, 8, 65).repeat(50, axis=0)
    estimates = measured(rng, truths, variance)
    ours, since = tracked(estimates, variance)[50:], running_mean(estimates[50:], 50)
    for part in (np.s_[:5], np.s_[30:]):
        assert score(ours[part], truths[50:][part]).error_db < score(since[part], truths[50:][part]).error_db + 1


def test_after_one_glitch_it_passes_over_the_next():
    rng = np.random.default_rng(0)
    truths = gaussian(rng, 1, 8, 65).repeat(60, axis=0)
    estimates = measured(rng, truths, 0.01)
    estimates[[20, 45]] += gaussian(rng, 2, 8, 65)
    assert score(tracked(estimates, 0.01)[21:], truths[21:]).error_db < -32  # a mean of 16 good estimates


def test_the_noise_is_not_counted_in_the_predicted_power():
    rng = np.random.default_rng(0)
    truths = gaussian(rng, 1, 8, 65).repeat(40, axis=0)
    found = tracked(measured(rng, truths, 1.0), 1.0)[-1]
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(truths[0]), rel=0.03)


def test_estimates_that_are_mostly_noise_are_averaged_and_not_taken_for_fast_motion():
    rng = np.random.default_rng(0)
    links = gaussian(rng, 12, 65)
    tracker, newest, time_s = follow(rng, lambda time_s: links, 6.0, count=60)
    assert not tracker.coherence.faded
    assert error_db(tracker.predict(time_s, time_s), links) < -5 < 5 < error_db(newest, links)


def test_a_link_that_falls_silent_and_comes_back_gets_finite_predictions():
    rng = np.random.default_rng(0)
    truths = gaussian(rng, 1, 4, 9) * (np.arange(30) // 5 % 2)[:, None, None]
    found = tracked(truths, 0.0)
    assert np.isfinite(found).all()
    assert score(found[-1:], truths[-1:]).loss_db < 0.05
