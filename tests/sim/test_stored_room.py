import json

import numpy as np
import pytest

from controller import Channels, InputError, solve
from controller.ofdm.waveform import Waveform
from controller.rate import snrs, sum_bits
from controller.states import ideal_table
from sim.frontend import filter_gain
from sim.legs import response
from sim.taps import taps_for
from testbed import open_lab
from testbed.channel_files import read_channels
from testbed.channel_files.export import write_channels
from testbed.devices.emulate import bench_to_emulate, emulate
from tests.controller.problems import loss_db, normal
from tests.sim.worlds import hear, send_tone, world_of

WAVEFORM = Waveform()
OWN = WAVEFORM.bins / 64
LINK = {"topology": "link", "surface.rows": 4, "surface.columns": 4}
PATTERNS = np.append(np.exp(7j * np.random.default_rng(0).random((16, 5))), np.ones((1, 5)), axis=0)


def spread(count):
    """The middles of equal parts of the waveform's band."""
    return (2 * np.arange(count) + 1 - count) / (2 * count) * 53 / 64


def rays(frequencies, seed=0, links=1):
    """(links, N, 17) of three rays, behind a cable of 5 samples."""
    return 4 * response(normal(np.random.default_rng(seed), links, 3, 17), np.array([5.0, 5.6, 6.9]), frequencies)


def assert_same_snrs(found, expected):
    """Within 1.5% of the amplitude under some random patterns."""
    found, expected = np.abs(found @ PATTERNS), np.abs(expected @ PATTERNS)
    assert np.linalg.norm(found - expected) < 0.015 * np.linalg.norm(expected)


def saved(tmp_path, draws, **more):
    write_channels(path := tmp_path / "room.npz", [Channels.from_links(links) for links in draws])
    np.savez(path, **dict(np.load(path)), **more)
    return {"scene.channels": str(path)}


def true_links(world, time_s=0.0):
    """Without the radios' filters."""
    return world.true_links(OWN, time_s, {"source": -20, "relay": -20}) / filter_gain(OWN)[:, None] ** 2


@pytest.mark.parametrize("own_phases", [False, True])
@pytest.mark.parametrize("count", [24, 48, 64, 401])
def test_smooth_channels_on_any_grid_get_few_taps_that_hold_between_their_subcarriers(count, own_phases):
    given = rays(OWN if count == 48 else spread(count))
    given *= np.exp(7j * own_phases * np.random.default_rng(1).random((count, 1)))
    taps = taps_for(given, WAVEFORM)
    assert len(taps.delays_samples) <= WAVEFORM.prefix_samples
    assert_same_snrs(response(taps.gains, taps.delays_samples, OWN), rays(OWN))


@pytest.mark.parametrize("count", [1, 2, 7, 48, 200])
def test_independent_subcarriers_keep_their_snrs(count):
    given = normal(np.random.default_rng(0), 2, count, 17)
    taps = taps_for(given, WAVEFORM)
    nearest = np.abs(OWN[:, None] - spread(count)).argmin(axis=1) if count > 48 else slice(None)
    found = response(taps.gains, taps.delays_samples, OWN if count >= 48 else spread(count))
    assert_same_snrs(found, given[:, nearest])


def test_a_relays_file_gives_each_link_its_gains_over_the_files_own_noise(tmp_path):
    links = rays(OWN, links=3)
    names = {"g_sr": links[0, :, -1], "h_sir": links[0, :, :-1], "g_rd": links[1, :, -1], "h_rid": links[1, :, :-1]}
    np.savez(tmp_path / "raw.npz", **names, source_power_w=4e-3, relay_power_w=9e-3, noise_power_w=1e-3)
    found = true_links(world_of(LINK | {"topology": "relay", "scene.channels": str(tmp_path / "raw.npz")}))
    assert_same_snrs(found[:2], links[:2] * np.array([2, 3])[:, None, None])
    assert not found[2].any()


def test_a_radio_hears_a_flat_channel_at_the_snr_that_was_asked_for(tmp_path):
    links = normal(np.random.default_rng(0), 1, 1, 17) * 1e-4
    world = world_of(LINK | saved(tmp_path, [links]) | {"scene.channels_snr_db": 40, "faults.state_error_deg": 0})
    send_tone(world)
    expected = 100 * abs(links.sum()) / np.linalg.norm(links) * np.sqrt(48 / 64) * filter_gain(np.array(1 / 8)) ** 2
    assert np.std(hear(world, "destination", 1.0, 4000)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("by_key", [False, True])
def test_a_series_moves_from_draw_to_draw_and_turns_round_at_its_end(tmp_path, by_key):
    first, change = rays(OWN), 0.2 * rays(OWN, 1)
    draws = [(first + step * change) * np.exp(2j * step) for step in range(3)]  # each with a phase of its own
    changes = saved(tmp_path, draws, time_s=[7.0, 7.0, 7.0] if by_key else [7.0, 7.5, 8.0])
    world = world_of(LINK | changes | {"scene.channels_interval_ms": 500 if by_key else None})
    for time_s, steps in ((0, 0), (0.25, 0.5), (1, 2), (1.5, 1), (2.1, 0.2)):
        assert_same_snrs(true_links(world, time_s), first + steps * change)


def test_draws_with_no_times_are_held_one_at_a_time(tmp_path, caplog):
    draws = [rays(OWN, seed) for seed in range(3)]
    changes = LINK | saved(tmp_path, draws)
    assert_same_snrs(true_links(world_of(changes | {"scene.channels_draw": 2}), 5.0), draws[2])
    assert not caplog.text
    assert_same_snrs(true_links(world_of(changes), 5.0), draws[0])
    assert "holds the first" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"topology": "relay"}, 'room.npz holds a plain link.*topology = "link"'),
        ({"surface.rows": 8}, "has 16 elements, and the surface has 8 x 4"),
        ({"scene.channels_draw": 2}, "has draws 0 to 1"),
        ({"scene.channels_draw": 0, "scene.channels_interval_ms": 5}, "not both"),
        ({"scene.channels": "nowhere.npz"}, "scene.channels: nowhere.npz"),
        ({"scene.channels": None, "scene.channels_snr_db": 20}, "needs a file"),
        ({}, "a time_s that rises"),
    ],
)
def test_a_file_that_does_not_fit_the_bench_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        world_of(LINK | saved(tmp_path, [rays(OWN)] * 2, time_s=[1, 0]) | changes)


@pytest.mark.parametrize("kind", ["flat", "independent", "relay"])
def test_the_loop_finds_the_best_pattern_for_the_file(cli, tmp_path, kind):
    rng = np.random.default_rng(0)
    links = {"flat": 4 * normal(rng, 1, 1, 17), "independent": 4 * normal(rng, 1, 48, 17)}.get(kind, rays(OWN, links=3))
    saved(tmp_path, [links])
    bench = f'topology = "{"relay" if kind == "relay" else "link"}"\n[surface]\nrows = 4\ncolumns = 4\n'
    (tmp_path / "bench.toml").write_text(bench + '[scene]\nchannels = "room.npz"\n')
    line = json.loads(cli("run", "bench.toml", "--cycles", 3, "--repeatable", "--json").stdout.splitlines()[-1])
    matching = np.array(line["matching"]) if kind == "relay" else np.arange(links.shape[1])
    found = sum_bits(snrs(links, ideal_table(2)[line["states"]], 1), matching)
    assert loss_db(solve(Channels.from_links(links), bits=2).sum_bits, found, links) < 0.2


def test_a_runs_record_is_played_at_the_times_of_its_cycles(cli, tmp_path):
    settings = [word for key, value in LINK.items() for word in ("--set", f"{key}={value}")]
    done = cli("run", *settings, "--set", "loop.period_ms=200", "--cycles", 3, "--repeatable", "--json", "--out", "one")
    times_s = [json.loads(line)["time_s"] for line in done.stdout.splitlines()]
    world = world_of(LINK | {"scene.channels": str(tmp_path / "one")})
    for time_s, channels in zip(times_s, read_channels(tmp_path / "one"), strict=True):
        assert_same_snrs(true_links(world, time_s - times_s[0]), channels.links)


def test_independent_subcarriers_and_a_coherence_time_draw_warnings(tmp_path, caplog):
    changes = saved(tmp_path, [normal(np.random.default_rng(0), 1, 48, 17)])
    world_of(LINK | changes | {"scene.coherence_ms": 50})
    assert "beyond the cyclic prefix" in caplog.text and "coherence_ms has no effect" in caplog.text


def test_each_receiver_of_a_broadcast_takes_a_draw(tmp_path):
    draws = [rays(OWN, seed) for seed in range(3)]
    changes = LINK | saved(tmp_path, draws) | {"topology": "broadcast", "receivers": ["a", "b"]}
    assert_same_snrs(true_links(world_of(changes | {"scene.channels_draw": 1})), np.concatenate(draws[1:]))
    with pytest.raises(InputError, match="its 2 receivers take one each"):
        world_of(changes | {"scene.channels_draw": 2})


def test_emulated_devices_stand_in_the_files_room_too(tmp_path):
    links = rays(spread(30))
    settings = [f"{key}={value}" for key, value in (LINK | saved(tmp_path, [links])).items()]
    with emulate(bench_to_emulate(settings=settings)) as emulation, open_lab(emulation.bench) as lab:
        answer = solve(lab.sound(), state_table=lab.state_table)
    found = sum_bits(snrs(links, answer.reflection, 1), np.arange(30))
    assert loss_db(solve(Channels.from_links(links), bits=2).sum_bits, found, links) < 0.2
