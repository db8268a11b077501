"""A plain link through `solve`, against closed forms and exhaustive search."""

import itertools

import numpy as np
import pytest

from controller import Channels, InputError, solve


def draw(seed, subcarriers, elements, taps=3):
    rng = np.random.default_rng(seed)
    link = np.fft.fft(rng.normal(size=(taps, elements + 1, 2)) @ [1, 1j], subcarriers, axis=0)
    return Channels.single_link(link[:, -1], link[:, :-1])


def rate(channels, reflections):
    return np.log2(1 + np.abs(reflections @ channels.h_sir.T + channels.g_sr) ** 2).sum(axis=-1)


@pytest.mark.parametrize("method", ["fast", "dcp", "learned"])
def test_a_flat_link_gets_every_path_in_phase(method):
    channels = draw(0, 4, 8, taps=1)
    best = 4 * np.log2(1 + np.abs(channels.links[0, 0]).sum() ** 2)
    assert solve(channels, method).sum_bits == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize(("bits", "elements"), [(1, 12), (2, 6)])
def test_the_states_are_as_good_as_exhaustive_search(bits, elements):
    table = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    every = np.array(list(itertools.product(table, repeat=elements)))
    losses = []
    for seed in range(40):
        channels = draw(seed, 8, elements)
        answer = solve(channels, bits=bits)
        assert answer.states.shape == (1, elements)
        assert answer.matching.tolist() == list(range(8))
        assert answer.sum_bits == pytest.approx(rate(channels, table[answer.states[0]]))
        losses.append(3.0103 * (rate(channels, every).max() - answer.sum_bits) / 8)
    assert np.mean(losses) < 0.05


def test_your_own_solver_returns_one_pattern():
    channels = draw(1, 4, 5)
    answer = solve(channels, lambda channels, case: np.ones(channels.elements))
    assert answer.sum_bits == pytest.approx(rate(channels, np.ones(5)))
    assert solve(channels, start=answer.reflection).sum_bits > answer.sum_bits


def test_what_a_plain_link_lacks_is_named():
    with pytest.raises(InputError, match="plain link has one"):
        solve(draw(0, 4, 5), case=2)
    with pytest.raises(InputError, match="g_sd has shape"):
        Channels.single_link(np.ones(3), np.ones((4, 5)))
    with pytest.raises(InputError, match="h_rid is missing"):
        Channels(np.ones(4), np.ones((4, 5)), np.ones(4))
