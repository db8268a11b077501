import numpy as np
import pytest

from controller.groups import block_groups, gather, spread, suited_groups
from tests.controller.signals import gaussian


def test_sixteen_by_sixteen_in_64_groups_is_two_by_two_blocks():
    groups = block_groups((16, 16), np.zeros(256, bool), 64).reshape(16, 16)
    np.testing.assert_array_equal(groups, np.kron(np.arange(64).reshape(8, 8), np.ones((2, 2), int)))


@pytest.mark.parametrize("seed", range(30))
def test_grouped_links_give_the_response_of_the_spread_pattern(seed):
    rng = np.random.default_rng(seed)
    shape, most = tuple(rng.integers(1, 10, 2)), int(rng.integers(1, 90))
    dead = rng.random(np.prod(shape)) < 0.2
    dead[rng.integers(len(dead))] = False
    groups = block_groups(shape, dead, most)
    assert groups.max() < most
    assert set(groups[~dead]) == set(range(groups.max() + 1))
    table, links = gaussian(rng, 4), gaussian(rng, 3, len(dead) + 1)
    states = rng.integers(4, size=groups.max() + 1)
    np.testing.assert_allclose(
        gather(links, groups, table[0]) @ [*table[states], 1], links @ [*table[spread(states, groups)], 1]
    )


@pytest.mark.parametrize(("down_rad", "across_rad"), [(0, 2.2), (2.2, 0), (2, -2), (np.pi, np.pi), (0.9, 1.7)])
def test_suited_groups_lie_along_the_wavefronts_whichever_way_they_run(down_rad, across_rad):
    row, column = np.indices((16, 16)).reshape(2, -1)
    link = np.append(np.exp(1j * (down_rad * row + across_rad * column)), 0)[None, None]
    blocks = block_groups((16, 16), np.zeros(256, bool), 64)

    def in_phase(groups):
        return np.abs(gather(link, groups, 0)).sum() / 256

    assert in_phase(blocks) < 0.6
    assert in_phase(suited_groups(link[..., :-1], (16, 16), blocks)) > 0.93


@pytest.mark.parametrize("seed", range(10))
def test_suited_groups_keep_their_sizes_and_leave_out_the_dead(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 10, 2))
    dead = rng.random(np.prod(shape)) < 0.2
    dead[0] = False
    blocks = block_groups(shape, dead, int(rng.integers(1, 30)))
    groups = suited_groups(gaussian(rng, 2, 3, len(dead)) * (seed > 0), shape, blocks)
    np.testing.assert_array_equal(groups < 0, dead)
    np.testing.assert_array_equal(np.sort(groups), np.sort(blocks))
