import numpy as np
import pytest

from controller import InputError
from controller.estimation.estimate import Rejected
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
