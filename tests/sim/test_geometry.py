import numpy as np
import pytest

from sim.layout import lay_out
from sim.legs import PATHS, response
from sim.propagation import draw_channels, draw_room
from sim.scene import Scene
from sim.walker import Walker, shadow

WAVELENGTH_M = 299_792_458 / 2.4e9
FREQUENCIES = np.linspace(-0.45, 0.45, 7)


def columns(times_s=(0.0,), shape=(4, 4), rate_hz=4e6, seed=0, **keys):
    scene = Scene(preset="room", **keys)
    room = draw_room(scene, lay_out(scene, shape, PATHS), PATHS, 2.4e9, rate_hz, np.random.default_rng(seed))
    return response(room.legs(PATHS[0], np.array(times_s)).columns(), room.delays_samples, FREQUENCIES)


@pytest.mark.parametrize("rate_hz", [4e6, 61.44e6])
def test_free_space_follows_friis_to_each_element_across_the_band(rate_hz):
    scene = Scene(preset="room")
    found = columns(shape=(32, 32), rate_hz=rate_hz, scatterers=0, antenna="isotropic")[0]
    row, column = np.indices((32, 32)).reshape(2, -1) - 15.5
    elements_m = scene.surface_m + WAVELENGTH_M / 2 * np.stack([column, 0 * row, -row], axis=1)

    def friis(way_m):
        length_m = np.linalg.norm(way_m, axis=-1)
        turns = np.outer(2.4e9 + FREQUENCIES * rate_hz, length_m) / 299_792_458
        return WAVELENGTH_M / (4 * np.pi * length_m) * np.exp(-2j * np.pi * turns)

    ways_m = [place_m - elements_m for place_m in (scene.source_m, scene.relay_m)]
    legs = [friis(way_m) * np.sqrt(np.pi * -way_m[:, 1] / np.linalg.norm(way_m, axis=1)) for way_m in ways_m]
    np.testing.assert_allclose(found[:, :-1], legs[0] * legs[1], rtol=3e-3)
    np.testing.assert_allclose(found[:, -1:], friis(np.subtract(scene.source_m, scene.relay_m)), rtol=3e-3)


def test_horns_add_their_gain_through_the_surface_and_dipoles_theirs_on_the_direct_path():
    plain, horn, dipole = (columns(scatterers=0, antenna=kind)[0, 0] for kind in ("isotropic", "horn", "dipole"))
    np.testing.assert_allclose(20 * np.log10(np.abs(horn / plain)[:-1]), 22, atol=0.1)
    assert 20 * np.log10(abs(dipole[-1] / plain[-1])) == pytest.approx(4.3 - 0.3, abs=0.1)  # 9 degrees off level
    assert abs(horn[-1]) < abs(plain[-1])


def test_scatterers_make_each_seed_differ_and_move_unless_the_room_is_still():
    def change(first, second):
        return np.linalg.norm(first - second) / np.linalg.norm(first)

    assert 0.1 < change(columns(antenna="dipole"), columns(antenna="dipole", seed=1)) < 1.5
    assert change(*columns((0, 1), antenna="dipole")) > 0.1
    assert change(*columns((0, 1), coherence_ms=np.inf, walker_m=[(-1, -1), (1, -1)])) == 0


def test_a_persons_shadow_is_the_fresnel_integral_over_their_width():
    across_m = np.linspace(-0.25, 0.25, 2001)
    for aside_m in (0.0, 0.2, 0.6):
        curvature = 2 / WAVELENGTH_M * (1 / 10 + 1 / 10)
        waves = np.exp(-0.5j * np.pi * curvature * (across_m + aside_m) ** 2)
        expected = 1 - (1 + 1j) / 2 * curvature**0.5 * np.trapezoid(waves, across_m)
        found = shadow(np.array([[10, aside_m]]), np.zeros(3), np.array([[20.0, 0, 0]]), WAVELENGTH_M)
        assert found[0, 0] == pytest.approx(expected, abs=2e-3)
    assert shadow(np.array([[-1.0, 0]]), np.zeros(3), np.array([[3.0, 0, 0]]), WAVELENGTH_M) == 1


def test_a_walker_turns_round_and_takes_many_db_from_the_path_that_they_cross():
    walker = Walker(np.array([[0.0, 0], [3, 4]]), 2.0, 0.0)
    np.testing.assert_allclose(walker.positions_m(np.array([1.25, 2.5, 3.75, 5])), [[1.5, 2], [3, 4], [1.5, 2], [0, 0]])
    gains = columns(np.linspace(0, 12, 600), walker_m=[(-3, -1.1), (3, -1.1)])[:, 3, :-1]
    focused_db = 20 * np.log10(np.abs(gains @ gains.mean(axis=0).conj()))
    assert 8 < np.median(focused_db) - focused_db.min() < 30
    assert np.abs(np.diff(10 ** ((focused_db - np.median(focused_db)) / 20))).max() < 0.2  # in 2 cm


def test_an_offline_draw_of_1024_elements_is_nearly_flat_at_four_megasamples():
    links = draw_channels(Scene(preset="office"), 1024, 48, np.random.default_rng(0)).links
    assert links.shape == (3, 48, 1025)
    edges = links[0, [0, -1], :-1]
    assert abs(np.vdot(*edges)) > 0.98 * np.prod(np.linalg.norm(edges, axis=1))
