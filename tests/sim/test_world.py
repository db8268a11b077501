"""What a receiver hears must agree with closed forms, and with the truth that the scorer is given."""

import numpy as np
import pytest

from controller import InputError
from sim.layout import lay_out
from sim.legs import PATHS, response
from sim.propagation import draw_room
from sim.scene import Scene
from tests.sim.worlds import hear, send_tone, world_of

TONE, GAINS = np.array([1 / 8]), {"source": -20, "relay": -20}
LEVEL = (48 / 64) ** 0.5  # of the pilots' samples over a subcarrier's
QUIET = {"scene.noise_dbm": -150.0}
PATTERNS = np.random.default_rng(0).integers(4, size=(4, 64))


def heard_and_true(world, path, pattern):
    world.clock.sleep(1.0)
    world.latch(pattern[None])
    now_s = world.clock.now_s() + 1e-3
    shown = world.panel.shown(now_s)
    link = world.true_links(TONE, now_s + 1e-4, GAINS, [path], [shown])[0, 0]
    return np.abs(hear(world, path[1], now_s, 800, 30)).mean() / LEVEL, abs(link[:-1] @ shown + link[-1])


@pytest.mark.parametrize(
    ("changes", "path"),
    [
        ({"topology": "link", "faults.oscillators_ppm": (1, 1)}, ("source", "destination")),
        ({"topology": "link"}, ("source", "source")),
        ({"faults.mutual_coupling": 0.2, "scene.coherence_ms": 100}, PATHS[0]),
        ({"faults.compression_point_db": -3}, PATHS[0]),
        ({"faults.true_states": [(-1, 0), (-2, 215), (-5, 60), (-3, 150)], "faults.dead_elements": [(1, 2)]}, PATHS[0]),
        ({"scene.preset": "room", "scene.walker_m": [(-1, -1), (1, -1)], "scene.coherence_ms": 500}, PATHS[0]),
    ],
)
def test_a_path_is_heard_as_the_truth_says(changes, path):
    world = world_of(QUIET | changes)
    send_tone(world)
    heard, true = np.transpose([heard_and_true(world, path, pattern) for pattern in PATTERNS])
    np.testing.assert_allclose(heard, true, atol=0.01 * true.mean())
    assert np.ptp(true) > 0.05 * true.mean()


def test_the_truth_at_several_instants_is_that_of_each():
    world = world_of({"scene.coherence_ms": 50})
    times_s, frequencies = np.array([0.0, 0.02, 0.3]), np.array([-0.2, 0.1])
    each = [world.true_links(frequencies, time_s, GAINS) for time_s in times_s]
    np.testing.assert_allclose(world.true_links(frequencies, times_s, GAINS), each, rtol=1e-5)
    assert each[0].shape == (3, 2, 65)


def test_mutual_coupling_is_the_multiports_own_solution_and_its_slope():
    world = world_of({"faults.mutual_coupling": 0.15, "surface.rows": 2, "surface.columns": 3, "scene.taps": 1})
    scene = Scene(coherence_ms=np.inf, taps=1)
    room = draw_room(scene, lay_out(scene, (2, 3), PATHS), PATHS, 2.4e9, 4e6, room_rng())
    legs = room.legs(PATHS[0], np.zeros(1))
    places = np.indices((2, 3)).reshape(2, -1).T
    scattering = 0.15 * np.exp(-2j) * (np.abs(places[:, None] - places).sum(axis=2) == 1)

    def exact(reflections):
        return legs.outgoing[0, 0] @ np.linalg.solve(np.diag(1 / reflections) - scattering, legs.incoming[0, 0])

    shown = world.panel.reflect(PATTERNS[:1, :6])[0]
    plain, coupled = (world.true_links(TONE, 0.0, GAINS, PATHS[:1], around)[0, 0] for around in ((), [shown]))
    scale = plain[0] / response(legs.columns()[0], room.delays_samples, TONE)[0, 0]
    assert coupled[:-1] @ shown + coupled[-1] == pytest.approx(scale * exact(shown) + plain[-1], rel=3e-3)
    slopes = [(exact(shown + step) - exact(shown)) / 1e-6 for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(coupled[:-1], scale * np.array(slopes), atol=3e-3 * np.abs(plain).max())


def room_rng():
    """The stream from which `build_world` draws the room of seed 0."""
    return np.random.default_rng([0, 0]).spawn(2)[1].spawn(1)[0]


@pytest.mark.parametrize("dwell_s", [20e-6, 400e-6])
def test_slow_elements_follow_a_first_order_lag_from_before_the_capture_began(dwell_s):
    world = world_of(QUIET | {"faults.settle_us": 40})
    send_tone(world)
    world.latch(PATTERNS, dwell_s)
    panel, link = world.panel, world.true_links(TONE, 0.0, GAINS)[0, 0]
    targets, keep = panel.reflect(PATTERNS), np.exp(-0.25e-6 / (panel.time_constants_s @ panel.kinds))
    reflections, expected = panel.reflect(np.zeros((1, 64), int))[0], []
    for sample in range(6000):
        expected.append(abs(link[:-1] @ reflections + link[-1]))
        target = targets[sample // round(dwell_s * 4e6) % 4]
        reflections = target + (reflections - target) * keep
    heard = np.abs(hear(world, "relay", 1700 / 4e6, 4300, 45)) / LEVEL
    assert np.std(heard - expected[1700:]) < 0.02 * np.mean(expected) < 0.2 * np.std(expected)


def test_the_amplifier_loses_one_db_at_its_compression_point():
    def gain_db(amplitude, changes):
        world = world_of(QUIET | changes)
        send_tone(world, amplitude)
        return 20 * np.log10(np.abs(hear(world, "relay", 1.0, 2000, 30)).mean())

    losses_db = [gain_db(level, {}) - gain_db(level, {"faults.compression_point_db": 6.02}) for level in (0.1, 0.5)]
    assert losses_db == pytest.approx([0, 1], abs=0.03)


def test_an_unconnected_surface_changes_nothing():
    world = world_of(QUIET | {"faults.surface_connected": False, "scene.direct_loss_db": 0})
    send_tone(world)
    heard = [heard_and_true(world, PATHS[0], pattern)[0] for pattern in PATTERNS]
    assert np.ptp(heard) < 1e-3 * heard[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"faults.true_states": [(0, 0), (0, 180)]}, "lists 2 states and the surface has 4"),
        ({"faults.dead_elements": [(9, 1)]}, r"\[9, 1\] is outside"),
        ({"faults.oscillators_ppm": (1, 2)}, "each of source, relay, destination"),
        ({"faults.burst_us": (300, 30)}, "shortest length first"),
        ({"scene.walker_m": [(0, 0), (1, 1)]}, "a walker needs"),
        ({"scene.source_m": (0, 0, 0)}, "same place"),
        ({"scene.preset": "room", "scene.source_m": (0, -9e4, 0)}, "too long to trace"),
    ],
)
def test_an_impossible_world_is_refused_by_key(changes, message):
    with pytest.raises(InputError, match=message):
        world_of(changes)


def test_the_office_supplies_the_faults_that_a_bench_leaves_out():
    world = world_of({"scene.preset": "office", "faults.burst_duty": 0.0})
    assert (world.faults.burst_duty, world.faults.settle_us, world.panel.mutual_coupling) == (0, 15, 0.1)
