import numpy as np
import pytest

from controller.groups import block_groups, gather, spread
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
