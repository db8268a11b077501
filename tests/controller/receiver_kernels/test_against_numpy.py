"""Each kernel against a slow, plain statement of what it computes."""

import numpy as np
import pytest

from controller.estimation.sweep.denoise import _short_delays, denoise
from controller.estimation.sweep.sequence import amplitudes, layout_of
from controller.ofdm.noise import Noise
from controller.ofdm.pilots import receive_windows
from controller.ofdm.waveform import Waveform
from controller.receiver_kernels import gains, sweeps, windows
from tests.controller.signals import WAVEFORM, SweptLink, gaussian, received_pilot, selective


@pytest.mark.parametrize(("block", "lag"), [(4, 4), (32, 2), (192, 1)])
def test_block_sums(block, lag):
    samples = gaussian(np.random.default_rng(0), 20 * block + 3).astype(np.complex64)
    energies, products, blocks = np.empty(20), np.empty(20 - lag, complex), samples[:-3].reshape(20, block)
    windows.block_sums(samples.view(np.float32), block, lag, energies, products)
    np.testing.assert_allclose(energies, np.sum(np.abs(blocks) ** 2, axis=1), rtol=1e-5)
    np.testing.assert_allclose(products, np.vecdot(blocks[:-lag], blocks[lag:]), atol=1e-4)


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize(("size", "subcarriers", "symbols"), [(16, 8, 2), (64, 48, 3), (64, 48, 40), (1024, 600, 2)])
@pytest.mark.slow
def test_windows_are_a_plain_dft_at_the_senders_frequencies(size, subcarriers, symbols, count):
    rng, waveform = np.random.default_rng(1), Waveform(fft_size=size, subcarriers=subcarriers, prefix_samples=8)
    length, starts = symbols * size, np.arange(count) * (symbols * size + 7) + 5
    channel = np.broadcast_to(10 * selective(rng, waveform, 1).T, (starts[-1] + length, subcarriers))
    samples = received_pilot(rng, waveform, channel, 8)
    pilots = receive_windows(samples, starts, symbols, waveform, Noise())
    for start, response in zip(starts, pilots.responses, strict=True):
        times = start + np.arange(length)
        turns = np.outer(waveform.bins / size, times + start * waveform.drift(pilots.offset)) + pilots.offset * times
        plain = np.exp(-2j * np.pi * turns) @ samples[times] / length / waveform.pilot
        np.testing.assert_allclose(response, plain, atol=5e-3)
    assert pilots.offset * 4e6 / 2.4e3 == pytest.approx(8, abs=0.7)


@pytest.mark.parametrize("start", [0, 4, 20])
def test_start_scores(start):
    rng, layout = np.random.default_rng(start), layout_of(SweptLink(0).reflections)
    period, count = len(layout.kinds), len(layout.kinds) + 2
    shown = 3 * selective(rng, WAVEFORM, len(layout.repeats)).T[np.resize(np.roll(layout.kinds, -start), count)]
    responses = (shown + gaussian(rng, count, 48)).astype(np.complex64)
    bands = np.linalg.norm(responses.reshape(count, 4, 12), axis=2)
    features, usable, scores = amplitudes(responses), rng.random(count) < 0.9, np.empty(period)
    np.testing.assert_allclose(features, bands @ sweeps.CONTRASTS.T, atol=1e-4)
    best, second = sweeps.score_starts(features, usable, layout.kinds, layout.repeated, np.empty((0, 4)), 0.5, scores)

    kept = np.flatnonzero(usable)
    spread = np.mean([(features[a] - features[b]) ** 2 for a in kept for b in kept if 0 < a - b <= 3], axis=0)
    for tried in range(period):
        kinds = layout.kinds[(kept + tried) % period]
        steps = np.vstack(
            [np.diff(features[kept[kinds == kind]], axis=0) for kind in np.flatnonzero(layout.repeats > 1)]
        )
        ratios = np.minimum(np.maximum(np.mean(steps**2, axis=0), 1) / spread, 1)
        assert scores[tried] == pytest.approx(len(steps) / 2 * np.sum(ratios - 1 - np.log(ratios)))
    assert (best, second) == (start, np.sort(scores)[-2])


def test_kinds_are_weighted_means_once_a_planted_phase_and_delay_are_out():
    rng, layout, start = np.random.default_rng(0), layout_of(SweptLink(0).reflections), 5
    count, true = len(layout.kinds) + 1, 10 * selective(rng, WAVEFORM, len(layout.repeats)).T
    kinds, variances = np.resize(np.roll(layout.kinds, -start), count), rng.uniform(1e-4, 4e-4, count)
    steady = true[kinds] + gaussian(rng, count, 48) * np.sqrt(variances)[:, None]
    turned = steady * np.exp(1j * np.outer(np.arange(count) - count / 2, 0.2 + 0.001 * WAVEFORM.bins))
    means, weights = np.zeros(true.shape, np.complex64), np.zeros(len(true))
    residual, freedom, power, _ = sweeps.average_kinds(
        turned.astype(np.complex64), variances, variances > 0, layout.kinds, start, WAVEFORM.bins, 1e-4, means, weights
    )
    members = (kinds == np.arange(len(true))[:, None]) / variances
    plain = members @ steady / members.sum(axis=1)[:, None]
    np.testing.assert_allclose(weights, members.sum(axis=1))
    np.testing.assert_allclose(means * np.exp(1j * np.angle(np.vdot(means, plain))), plain, atol=0.03)
    assert freedom == (count - len(true)) * 48
    assert residual == pytest.approx(1, rel=0.15)
    assert power == pytest.approx(np.mean(np.abs(steady) ** 2), rel=1e-4)


@pytest.mark.parametrize(("columns", "taps", "scale"), [(65, 1, 1), (65, 4, 3), (65, 6, 100), (5, 3, 2), (257, 3, 0.5)])
def test_denoising_shrinks_the_singular_values(columns, taps, scale):
    rng, basis = np.random.default_rng(0), _short_delays(WAVEFORM).astype(float)
    noisy = scale * selective(rng, WAVEFORM, columns, taps) + gaussian(rng, 48, columns)
    left, values, right = np.linalg.svd(basis @ noisy, full_matrices=False)
    larger, ratio = max(len(basis), columns), min(len(basis), columns) / max(len(basis), columns)
    level = np.maximum(values**2 / larger, (1 + ratio**0.5) ** 2)
    plain = basis.T @ (left * values * np.sqrt(np.maximum((level - ratio - 1) ** 2 - 4 * ratio, 0)) / level) @ right
    cleaned = noisy.astype(np.complex64)
    denoise(cleaned, 1.0, WAVEFORM)
    assert np.mean(np.abs(cleaned - plain) ** 2) < 0.005  # of the noise


def test_links_give_the_responses_that_the_signs_gave():
    rng, link = np.random.default_rng(0), SweptLink(0, table=(0.6j, 0.2 - 0.4j))
    layout, rows = layout_of(link.reflections), selective(rng, WAVEFORM, 17).T * WAVEFORM.advance(-11.3)
    signs, links = np.empty((48, 17), np.complex64), np.empty((48, 17), complex)
    gains.remove_delay(np.ascontiguousarray(rows, np.complex64), WAVEFORM.bins, signs)
    np.testing.assert_allclose(signs.T, rows * WAVEFORM.advance(WAVEFORM.delay_samples(rows)), atol=1e-4)
    variance = gains.to_links(signs, layout.scales, layout.middles, 0.3, 0.0, 0.0, links)
    responses = link.reflections @ links[:, :-1].T + links[:, -1]
    np.testing.assert_allclose(responses, layout.design[layout.kinds] @ signs.T, atol=1e-4)
    assert variance == pytest.approx(0.3 * 4 / abs(0.6j - 0.2 + 0.4j) ** 2)
