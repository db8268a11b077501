import numpy as np
import pytest

from controller import InputError
from sim.clock import SimClock
from sim.faults import Faults
from sim.layout import lay_out
from sim.legs import PATHS, response
from sim.panel import Panel
from sim.propagation import draw_channels, draw_room
from sim.scene import Scene
from sim.world import World
from tests.sim.worlds import hear, send_tone, world_of

FREQUENCIES = np.linspace(-0.4, 0.4, 5)
NAMES = "abcdefgh"
BROADCAST = tuple(("source", name) for name in NAMES)


def room_of(scene, shape=(4, 4), paths=PATHS, panels=()):
    return draw_room(scene, lay_out(scene, shape, paths, panels), paths, 2.4e9, 4e6, np.random.default_rng(0))


def gains(path, scene, *arguments, **options):
    room = room_of(scene, *arguments, **options)
    return response(room.legs(path, np.array([0.3])).columns()[0], room.delays_samples, FREQUENCIES)


def assert_alike(found, expected):
    """To the accuracy with which rays are spread over taps."""
    assert np.linalg.norm(found - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("preset", ["lab", "room", "office"])
@pytest.mark.parametrize(("moved", "path"), [("destination", PATHS[0]), ("source", PATHS[1]), ("relay", PATHS[2])])
@pytest.mark.parametrize("step_m", [(0.1, -0.1, 0), (-3, -4, 1)])
def test_moving_one_radio_leaves_the_link_between_the_others_as_it_was(preset, moved, path, step_m):
    before = Scene(preset=preset, antenna="dipole")
    after = before.model_copy(update={f"{moved}_m": tuple(np.add(getattr(before, f"{moved}_m"), step_m))})
    for part in (np.s_[:, :-1], np.s_[:, -1]):
        assert_alike(gains(path, after)[part], gains(path, before)[part])


def test_neither_the_topology_nor_the_surfaces_size_redraws_the_room():
    scene = Scene(preset="room", antenna="dipole")
    assert_alike(gains(PATHS[2], scene, (32, 32), PATHS[2:])[:, -1], gains(PATHS[2], scene)[:, -1])


def test_a_room_with_its_own_corners_stays_when_the_surface_moves():
    keys = {"preset": "room", "antenna": "dipole", "room_m": [(5, 1, 3), (-5, -6, 0)]}
    assert_alike(gains(PATHS[0], Scene(surface_m=(1, 0.5, 2), **keys))[:, -1], gains(PATHS[0], Scene(**keys))[:, -1])


@pytest.mark.parametrize("preset", ["lab", "paper", "room"])
def test_eight_receivers_stand_apart_and_as_far_from_the_surface_as_the_destination(preset):
    scene = Scene(preset=preset)
    places_m = np.array(list(lay_out(scene, (8, 8), BROADCAST).radios_m.values()))
    np.testing.assert_array_equal(places_m[1], scene.destination_m)
    ranges_m = np.linalg.norm(places_m[1:] - scene.surface_m, axis=1)
    np.testing.assert_allclose(ranges_m, ranges_m[0])
    assert np.linalg.norm(places_m[:, None] - places_m, axis=2)[np.triu_indices(9, 1)].min() > 0.4


def test_a_receiver_hears_what_a_destination_would_in_its_place():
    scene = Scene(preset="room", receivers_m=[(1, -2, 1), (-1, -3, 1.5)], direct_loss_db=7)
    alone = Scene(preset="room", destination_m=(-1, -3, 1.5), direct_loss_db=7)
    found, expected = gains(BROADCAST[1], scene, paths=BROADCAST[:2]), gains(PATHS[2], alone, paths=PATHS[2:])
    assert_alike(found[:, :-1], expected[:, :-1])
    assert_alike(found[:, -1], expected[:, -1])


def test_each_of_eight_receivers_has_a_radio_that_hears_its_own_link():
    scene, rng = Scene(coherence_ms=np.inf, noise_dbm=-155), np.random.default_rng(0)
    panel = Panel(np.zeros((4, 4)), np.array([1, -1 + 0j]), np.zeros(16, bool), Faults(), rng)
    faults = Faults(dc_spur_dbfs=-200, lo_leak_db=-200, oscillators_ppm=range(9))
    world = World(scene, room_of(scene, paths=BROADCAST), faults, panel, BROADCAST, 2.4e9, 4e6, 1, SimClock(False), rng)
    send_tone(world)
    links = world.true_links(np.array([1 / 8]), 0.0, {"source": -20})[:, 0]
    heard = [np.std(hear(world, name, 1.0, 2000, 20)) for name in NAMES]
    np.testing.assert_allclose(
        heard, np.abs(links[:, :-1] @ panel.shown(1.0) + links[:, -1]), rtol=0.01, atol=1.5
    )  # noise


def test_each_panel_is_the_surface_that_would_stand_in_its_place():
    places_m, bearings_deg = [(0.5, 0, 1.2), (3, -2, 1)], [-90, 170]
    keys = {"preset": "office", "antenna": "dipole"}
    windows = [np.s_[2:6, 0:4], np.s_[0:2, 0:4]]
    both = gains(PATHS[1], Scene(panels_m=places_m, bearings_deg=bearings_deg, **keys), (6, 4), panels=windows)
    for window, place_m, bearing_deg in zip(windows, places_m, bearings_deg, strict=True):
        part = both[:, :-1].reshape(-1, 6, 4)[:, *window]
        alone = gains(PATHS[1], Scene(panels_m=[place_m], bearings_deg=[bearing_deg], **keys), part.shape[1:])
        assert_alike(part.ravel(), alone[:, :-1].ravel())


@pytest.mark.parametrize("keys", [{"propagation": "geometry", "scatterers": 0}, {"rician_k": 1e6}])
def test_turning_the_surface_with_the_whole_bench_changes_nothing(keys):
    places_m = {"source_m": (-2, -3, 0.5), "relay_m": (1, -2, 0), "destination_m": (3, -1, 1), "surface_m": (0, 0, 0)}
    turned_m = {key: (-y, x, z) for key, (x, y, z) in places_m.items()}
    found, expected = (gains(PATHS[0], Scene(**keys, **each)) for each in (turned_m | {"bearings_deg": [0]}, places_m))
    assert_alike(found[:, :-1], expected[:, :-1])


def test_an_offline_draw_gives_each_panel_its_own_path_loss():
    scene = Scene(rician_k=1e6, source_m=(0, -1, 0), relay_m=(0, 1, 0), panels_m=[(0, 0, 0), (0, 3, 0)])
    sizes = np.abs(draw_channels(scene, 18, 1, np.random.default_rng(0)).h_sir).reshape(3, 6)
    np.testing.assert_allclose(sizes[:, :3] / sizes[:, 3:], 4 * 2, rtol=0.02)


def test_elements_of_panels_that_stand_apart_do_not_couple():
    changes = {"faults.coupling": 0.5, "faults.state_error_deg": 0}
    apart = world_of(changes | {"scene.panels_m": [(0, 2, 0), (1, 2, 0)]}).panel
    half = world_of(changes | {"surface.columns": 4}).panel
    states = np.random.default_rng(0).integers(4, size=(3, 8, 8))
    found = apart.reflect(states.reshape(3, -1)).reshape(3, 8, 8)
    for side in (np.s_[..., :4], np.s_[..., 4:]):
        np.testing.assert_allclose(found[side].reshape(3, -1), half.reflect(states[side].reshape(3, -1)), atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scene.panels_m": [(0, 2, 0), (1, 2, 0), (2, 2, 0)]}, "cannot share 8 columns"),
        ({"scene.panels_m": [(0, 2, 0)], "surface.panels": [{}, {"column": 5}]}, "1 places and surface.panels has 2"),
        ({"scene.panels_m": [(0, 2, 0), (2, 0, 0)]}, "panels_m and scene.destination_m are the same place"),
        ({"scene.bearings_deg": [0, 90]}, "one angle for each"),
    ],
)
def test_panels_that_do_not_fit_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        world_of(changes)


def test_too_few_places_for_the_receivers_are_refused():
    with pytest.raises(InputError, match="for each of a, b, c"):
        lay_out(Scene(receivers_m=[(1, 0, 0)]), (2, 2), BROADCAST[:3])
