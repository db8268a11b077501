import numpy as np
import pytest
from scipy.special import j0

from sim.fading import Fading
from sim.layout import lay_out
from sim.legs import PATHS
from sim.propagation import draw_channels
from sim.scene import Scene


def mean_db(scene, name):
    draws = [getattr(draw_channels(scene, 4, 4, np.random.default_rng(seed)), name) for seed in range(400)]
    return 10 * np.log10(np.mean(np.abs(draws) ** 2))


@pytest.mark.parametrize("blockage_db", [0, 20])
@pytest.mark.slow
def test_the_papers_levels_follow_its_path_loss(blockage_db):
    def link_db(metres):
        return -20 - 22 * np.log10(metres) + 10 * np.log10(2)  # two taps of unit power

    scene = Scene(preset="paper", blockage_db=blockage_db)
    assert mean_db(scene, "g_sr") == pytest.approx(link_db(8) - blockage_db, abs=0.5)
    assert mean_db(scene, "h_rid") == pytest.approx(link_db(1) + link_db(65**0.5) - blockage_db, abs=0.5)
    assert mean_db(scene, "h_sid") == pytest.approx(2 * link_db(65**0.5), abs=0.5)


@pytest.mark.parametrize(
    ("rician_k", "lag_s", "expected"), [(0, 0.1, 0.5), (0.5, 0.1, 0.5), (0, 0.25, j0(1.521 * 2.5))]
)
def test_a_link_decorrelates_as_jakes_says(rician_k, lag_s, expected):
    scene = Scene(coherence_ms=100, rician_k=rician_k)
    rooms = (Fading(scene, lay_out(scene, (1, 1), PATHS), PATHS, np.random.default_rng(seed)) for seed in range(150))
    times_s = np.arange(8)[:, None] + [0, lag_s]
    taps = np.array([room.legs(PATHS[0], times_s.ravel()).direct.T for room in rooms]).reshape(-1, 2)
    assert (np.vdot(*taps.T) / np.vdot(taps[:, 0], taps[:, 0])).real == pytest.approx(expected, abs=0.05)
