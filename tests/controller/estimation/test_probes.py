"""Probes read from amplitudes that a plain sample-by-sample model gives."""

import numpy as np
import pytest

from controller.estimation.estimate import Interfered, NotFound
from controller.estimation.probes import Amplitudes, estimate_from_probes, expected_changes, find_timing, probe_toggles
from controller.ofdm.waveform import Waveform
from controller.states import ideal_table

WAVEFORM, DWELL, GROUPS = Waveform(sample_rate_hz=2e6), 200, 64


def probed(seed, bits=2, snr_db=33, clock_error=0.005, latches=True, direct=0.0, lost=slice(0)):
    rng, table = np.random.default_rng(seed), ideal_table(bits)
    taps = rng.normal(size=(2, GROUPS, 2)) @ [1, 1j] * [[1], [0.3]]
    gains = np.exp(-2j * np.pi * np.outer(WAVEFORM.bins, [0, 1]) / 64) @ taps
    states = np.argmax((taps[0][:, None] * table).real, axis=1)
    links = np.column_stack([gains, np.full(48, direct)])
    links *= 10 ** (snr_db / 20) / np.abs(links @ np.append(table[states], 1)).mean()
    toggles = probe_toggles(table, GROUPS)
    shown = table[states ^ toggles * latches]
    start, dwell = rng.uniform(0, 1e5), DWELL * (1 + clock_error)
    times = 2e5 + 80 * np.arange(int(1.05 * len(toggles) * DWELL / 80))
    rows = ((times[:, None] + np.arange(-32, 32) - start) // dwell).astype(int) % len(toggles)
    responses = shown[rows].mean(axis=1) @ links[:, :-1].T + links[:, -1]
    responses *= 1 + 0.05 * np.linspace(-1, 1, len(times))[:, None] ** 2  # the channel drifts
    sent = (rng.integers(16, size=(*responses.shape, 2)) * 2 - 15) @ [1, 1j] / 170**0.5
    noise = rng.normal(size=(*responses.shape, 2)) @ [1, 1j] / 2**0.5
    weights = 2 * np.abs(sent) ** 2
    weights[lost] = 0
    heard = Amplitudes(times, np.abs(responses + noise / sent), weights)
    return heard, links, table[states], table[states ^ toggles] - table[states]


def estimated(heard, links, reflection, changes):
    """With knowledge that is as much error as truth, the true gains in the estimate's phase, and the estimate."""
    stale = links + np.abs(links).mean() * np.exp(2j * np.pi * np.random.default_rng(0).random(GROUPS + 1))
    timing = find_timing(heard, expected_changes(stale, reflection, changes), DWELL)
    response = links @ np.append(reflection, 1)
    truth = links * np.exp(-1j * np.angle(response))[:, None]
    return truth, estimate_from_probes(heard, timing, reflection, changes, WAVEFORM, 0)


@pytest.mark.parametrize("clock_error", [0.005, -0.04])
@pytest.mark.parametrize("direct", [0.0, 40.0])
def test_the_gains_are_found_with_the_error_that_is_claimed(clock_error, direct):
    errors, claims = [], []
    for seed in range(6):
        truth, estimate = estimated(*probed(seed, clock_error=clock_error, direct=direct))
        power = np.mean(np.abs(truth[:, :-1]) ** 2)
        errors.append(np.mean(np.abs(estimate.links - truth)[:, :-1] ** 2) / power)
        claims.append(estimate.variance / power)
        assert np.abs(estimate.links[:, -1] - truth[:, -1]).mean() < 8 * power**0.5
    assert np.mean(errors) < 0.1
    assert 0.4 < np.mean(errors) / np.mean(claims) < 2.5


def test_two_states_give_the_part_of_each_gain_that_lies_along_the_response():
    truth, estimate = estimated(*probed(0, bits=1))
    error = estimate.links[:, :-1] - truth[:, :-1].real
    assert np.mean(np.abs(error) ** 2) < 0.05 * np.mean(np.abs(truth) ** 2)


@pytest.mark.parametrize("seed", range(5))
def test_a_board_that_plays_no_probes_is_not_believed(seed):
    with pytest.raises(NotFound):
        estimated(*probed(seed, latches=False))


def test_a_lost_frame_is_bridged_and_many_are_refused():
    truth, estimate = estimated(*probed(1, lost=slice(100, 150)))
    assert 0.05 < estimate.missing < 0.2
    assert np.mean(np.abs(estimate.links - truth)[:, :-1] ** 2) < 0.2 * np.mean(np.abs(truth) ** 2)
    with pytest.raises(Interfered):
        estimated(*probed(1, lost=slice(100, 280)))


@pytest.mark.parametrize(("bits", "pair"), [(2, [1, 3]), (3, [2, 6])])
def test_each_group_is_turned_a_quarter_each_way(bits, pair):
    toggles = probe_toggles(ideal_table(bits), 5)
    assert np.count_nonzero(toggles, axis=1).max() == 1
    assert [sorted(column[column > 0]) for column in toggles.T] == [pair] * 5
