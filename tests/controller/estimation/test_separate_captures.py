import numpy as np
import pytest

from controller import InputError
from controller.estimation.estimate import NotFound, Rejected
from controller.estimation.least_squares import fit_links
from controller.estimation.magnitudes import patterns_needed, retrieve_links
from controller.ofdm.waveform import Waveform
from tests.controller.signals import error_db, gaussian, selective

WAVEFORM = Waveform(subcarriers=12)


def measured(seed, groups, table, noise=1e-3):
    rng = np.random.default_rng(seed)
    links = selective(rng, WAVEFORM, groups + 1) / np.sqrt(groups + 1)
    reflections = rng.choice(table, (patterns_needed(groups), groups))
    responses = reflections @ links[:, :-1].T + links[:, -1]
    return responses + np.sqrt(noise) * gaussian(rng, *responses.shape), reflections, links


def test_least_squares_reports_its_own_error():
    responses, reflections, links = measured(0, 16, [1, 1j, -1, -1j])
    estimate = fit_links(responses, reflections, 1e-3)
    assert np.mean(np.abs(estimate.links - links) ** 2) == pytest.approx(estimate.variance, rel=0.2)


def test_too_few_patterns_are_refused():
    responses, reflections, _ = measured(0, 16, [1, -1])
    with pytest.raises(InputError, match="only 10 of the 17"):
        fit_links(responses[:10], reflections[:10], 1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("groups", [4, 9, 32])
def test_magnitudes_alone_give_the_gains(seed, groups):
    responses, reflections, links = measured(seed, groups, [1, 1j, -1, -1j])
    estimate = retrieve_links(np.abs(responses), reflections, 1e-3)
    assert error_db(estimate.links, links) < -22
    assert estimate.mirror is None


@pytest.mark.parametrize("seed", range(4))
def test_two_states_leave_a_mirror_that_predicts_the_same_new_patterns(seed):
    table = [0.55, 0.5j]
    responses, reflections, links = measured(seed, 32, table, 1e-4)
    estimate = retrieve_links(np.abs(responses), reflections, 1e-4)
    unseen = np.column_stack([np.random.default_rng(99).choice(table, (50, 32)), np.ones(50)])
    for gains in (estimate.links, estimate.mirror):
        assert np.sqrt(np.mean((np.abs(gains @ unseen.T) - np.abs(links @ unseen.T)) ** 2)) < 0.02
    assert error_db(estimate.links, estimate.mirror) > -10


def test_a_channel_that_changed_midway_or_never_is_rejected():
    (one, reflections, _), (other, _, _) = (measured(seed, 32, [1, -1]) for seed in (0, 1))
    for magnitudes in (np.abs(np.vstack([one[:66], other[66:]])), np.ones(one.shape), np.zeros(one.shape)):
        with pytest.raises(Rejected):
            retrieve_links(magnitudes, reflections, 1e-3)


def beside_a_direct_path(seed, table, direct_db, surface=1.0):
    """Magnitudes with 0.03 dB of gain jitter."""
    rng = np.random.default_rng(seed)
    links = selective(rng, WAVEFORM, 33, 1) * surface / np.sqrt(32)
    links[:, -1] = 10 ** (direct_db / 20)
    reflections = rng.choice(table, (patterns_needed(32), 32))
    responses = (reflections @ links[:, :-1].T + links[:, -1]) * rng.normal(1, 0.0035, (len(reflections), 1))
    return np.abs(responses + 0.1 * gaussian(rng, *responses.shape)), reflections, links


@pytest.mark.parametrize("direct_db", [8, 14, 20, 30, 40])
@pytest.mark.parametrize("table", [(1, -1), (1, 1j, -1, -1j)])
def test_a_strong_direct_path_does_not_hide_the_best_pattern(table, direct_db):
    magnitudes, reflections, links = beside_a_direct_path(0, table, direct_db)

    def gain_db(believed):
        best = np.take(table, np.argmax(np.real(np.outer(believed[0, :-1] / believed[0, -1], table)), axis=1))
        return 20 * np.log10(np.abs(links[0, :-1] @ best + links[0, -1]))

    assert gain_db(retrieve_links(magnitudes, reflections, 0.01).links) > gain_db(links) - 0.1


@pytest.mark.parametrize("seed", range(8))
def test_jitter_of_the_gain_is_not_taken_for_a_surface(seed):
    magnitudes, reflections, _ = beside_a_direct_path(seed, (1, -1), 10 + 5 * seed, surface=0)
    with pytest.raises(NotFound):
        retrieve_links(magnitudes, reflections, 0.01)


@pytest.mark.parametrize("direct", [8, 35, 60])
def test_noisy_powers_under_two_states_give_nearly_the_best_pattern_beside_any_direct_path(direct):
    def best(gains):
        choices = np.sign((gains[:-1] * np.exp(2j * np.pi * np.arange(180)[:, None] / 180)).real + 1e-12)
        return choices[np.argmax(np.abs(choices @ gains[:-1] + gains[-1]))]

    for rng in map(np.random.default_rng, range(4)):
        gains, signs = np.append(rng.normal(0, 0.5**0.5, 128).view(complex), direct), rng.choice([-1, 1], (260, 64))
        read = np.abs(signs @ gains[:-1] + direct) * 10 ** (rng.normal(0, 0.3, 260) / 20)
        found = retrieve_links(read[:, None], signs.astype(complex), 2 * 0.035**2 * np.mean(read**2)).links[0]
        reached, most = (abs(best(believed) @ gains[:-1] + direct) for believed in (found, gains))
        assert 20 * np.log10(most / reached) < 0.3


def test_an_estimate_says_when_it_is_only_a_regression():
    magnitudes, reflections, _ = beside_a_direct_path(0, (1, -1), 30)
    assert retrieve_links(magnitudes, reflections, 0.01).regressed > 0.9
    responses, reflections, _ = measured(0, 32, [1, -1], 1e-4)
    assert retrieve_links(np.abs(responses), reflections, 1e-4).regressed == 0


def test_with_many_patterns_retrieval_need_not_be_three_times_better_than_regression():
    rng = np.random.default_rng(0)
    gains = gaussian(rng, 15) / np.sqrt(15)
    signs = rng.choice([-1.0 + 0j, 1.0], (600, 15))
    read = np.abs(signs @ gains + 2) + rng.normal(0, 0.11, 600)
    estimate = retrieve_links(read[:, None], signs, 2 * 0.11**2)
    assert estimate.regressed == 0
    assert np.std(np.abs(signs @ estimate.links[0, :-1] + estimate.links[0, -1]) - np.abs(signs @ gains + 2)) < 0.04


def test_an_element_that_never_switches_is_named():
    responses, reflections, _ = measured(0, 16, [1, -1])
    reflections[:, 8] = 1
    with pytest.raises(InputError, match="never switch: 9;"):
        retrieve_links(np.abs(responses), reflections, 1e-3)
