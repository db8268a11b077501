"""A simulated radio's streams, against closed forms and against the captures of the same world."""

import numpy as np
import pytest

from controller import InputError
from sim.radio import SimRadio
from testbed.devices.radios.radio import RadioError, StreamingRadio
from tests.sim.worlds import world_of

RATE_HZ, BLOCK = 2e6, 4096
LINK = {"topology": "link", "waveform.sample_rate_hz": RATE_HZ, "faults.radio_stall_share": 0}
QUIET = {"scene.noise_dbm": -175.0}
PATTERNS = np.random.default_rng(0).integers(4, size=(4, 64))


class Link:
    def __init__(self, changes, gain_db=17):
        self.world = world_of(LINK | changes)
        self.clock, rng = self.world.clock, np.random.default_rng(0)
        self.source, self.destination = (
            SimRadio(self.world, role, -20, self.clock, rng, RadioError) for role in ("source", "destination")
        )
        self.destination.set_rx_gain(gain_db)

    def carry(self, samples, seconds, block=BLOCK):
        self.incoming = self.destination.start_listening(block)
        self.outgoing = self.source.start_sending(BLOCK)
        self.outgoing.write(samples)
        return self.listen(seconds)

    def listen(self, seconds):
        heard = []
        for _ in range(round(seconds / 2e-3)):
            self.clock.sleep(2e-3)
            heard.append(self.incoming.read())
        return np.concatenate(heard)


def tone(count, frequency=1 / 8):
    return 0.25 * np.exp(2j * np.pi * frequency * np.arange(count))


def stretches(heard):
    """The lengths of the stretches in which a tone is on, and of the silences between them."""
    level = np.convolve(np.abs(heard), np.ones(16), "valid")  # the edges ring
    return np.diff(np.flatnonzero(np.diff(level > level.max() / 2)))


@pytest.mark.parametrize("block", [BLOCK, 5002])
def test_every_subcarrier_arrives_through_the_true_channel_at_the_two_crystals_rates(block):
    link = Link(QUIET | {"faults.oscillators_ppm": (25, -25)}, gain_db=10)
    link.world.latch(PATTERNS[:1])
    frequencies = np.array([-0.37, -0.2, 0.013, 0.19, 0.36])
    heard = link.carry(sum(tone(30 * BLOCK, f) for f in frequencies) / 2, 0.07, block)[40_000:120_000]
    sender, receiver = (link.world.radios[role].clock_ratio(0.04) for role in ("source", "destination"))
    moved = frequencies * sender / receiver + 2.4e9 * (sender - receiver) / (RATE_HZ * receiver)
    tones = np.exp(2j * np.pi * np.outer(np.arange(len(heard)), moved))
    gains = np.linalg.lstsq(tones, heard)[0]
    error = np.abs(heard - tones @ gains)
    assert error.max() < 3 / 2048 < np.std(heard) / 15
    true = link.world.true_links(frequencies, 0.0, {"source": -20})[0]
    expected = np.abs(true[:, :-1] @ link.world.panel.shown(1.0) + true[:, -1]) * 0.75**0.5 / 2
    np.testing.assert_allclose(np.abs(gains), expected * 10 ** ((10 + 0.4 * np.sin(17) - 104) / 20), rtol=0.01)


@pytest.mark.parametrize("scene", [{"scene.coherence_ms": 30}, {"scene.preset": "room", "scene.coherence_ms": 30}])
def test_a_stream_follows_a_room_that_moves(scene):
    link = Link(QUIET | scene, gain_db=10)
    link.source.transmit(tone(64))
    link.incoming = link.destination.start_listening(BLOCK)
    start_s = link.clock.now_s()
    heard = np.abs(link.listen(0.12)[: 200 * 1000]).reshape(200, -1).mean(axis=1)
    true = link.world.true_links(np.array([1 / 8]), start_s + (np.arange(200) + 0.25) * 5e-4, {"source": -20})[:, 0, 0]
    expected = np.abs(true[:, :-1] @ link.world.panel.shown(1.0) + true[:, -1])
    assert np.std(heard / heard.mean() - expected / expected.mean()) < 0.01 < 0.1 < np.std(expected) / expected.mean()


def test_a_stream_has_the_distortion_of_a_capture():
    faults = {"faults.compression_point_db": 3, "faults.lo_leak_db": -25}
    period = (tone(64, 5 / 64) + tone(64, 9 / 64)) / 2**0.5
    link = Link(QUIET | faults | {"faults.oscillators_ppm": (0, 0), "waveform.carrier_hz": 4e8})
    streamed = link.carry(np.tile(period, 2000), 0.03)[-256:]
    captured_stream = (link.incoming.close(), link.destination.capture(256)())[1]
    link.outgoing.close()
    link.source.transmit(period)
    looped = np.abs(np.fft.fft(link.destination.capture(256)()))
    assert looped[4 * 13] > 0.02 * looped[4 * 9]  # a product of the third order
    for heard in (streamed, captured_stream):
        np.testing.assert_allclose(np.abs(np.fft.fft(heard)), looped, atol=0.004 * looped.max())


def test_a_stream_has_its_senders_image():
    link = Link(QUIET | {"faults.image_db": -30, "faults.oscillators_ppm": (10, 0), "scene.taps": 1})
    spectrum = np.abs(np.fft.fft(link.carry(tone(20 * BLOCK), 0.04)[-10_000:]))
    assert 20 * np.log10(spectrum[120 - 1250] / spectrum[120 + 1250]) == pytest.approx(-30, abs=0.5)


def test_phase_noise_and_other_users_tones_go_on_across_blocks():
    noisy = {"faults.phase_noise_deg": 2.0, "faults.linewidth_hz": 5.0}
    for changes, sent, radios in (({}, tone(40 * BLOCK), 2), ({"faults.tones": [(250e3, 0)]}, tone(0), 1)):
        heard = Link(QUIET | noisy | changes).carry(sent, 0.08, 1002 * 4)[40_000:]
        phase = np.unwrap(np.angle(heard))
        steps = np.diff(phase) - np.mean(np.diff(phase))
        assert np.abs(steps).max() < 6 * np.std(steps) < 0.06
        jitter_rad = np.std(phase[40:] - phase[:-40]) / 2**0.5
        walk = 2 * np.pi * 5 * 40 / RATE_HZ / 2
        assert jitter_rad == pytest.approx(np.sqrt(radios * (np.radians(2) ** 2 + walk)), rel=0.05)


@pytest.mark.slow
def test_the_surface_and_the_gain_change_inside_a_block():
    link = Link(QUIET)
    link.carry(tone(30 * BLOCK), 0.02)
    link.world.latch(PATTERNS, 100e-6)
    heard = np.abs(link.listen(0.01))[-8000:]
    true = link.world.true_links(np.array([1 / 8]), 0.0, {"source": -20})[0, 0]
    expected = np.repeat(np.abs(link.world.panel.reflect(PATTERNS) @ true[:-1] + true[-1]), 200)
    shapes = np.array([np.tile(np.roll(expected, shift), 10) for shift in range(800)])
    assert np.median(np.abs(heard / heard.mean() - shapes / expected.mean()), axis=1).min() < 0.01
    link.world.latch(PATTERNS[:1])
    link.listen(0.01)
    link.destination.set_rx_gain(5)
    heard = np.abs(link.listen(0.01))
    assert np.sum(heard > heard.max() / 2) % BLOCK > 0
    assert 20 * np.log10(heard[:100].mean() / heard[-100:].mean()) == pytest.approx(12, abs=0.8)


def test_late_samples_are_delayed_and_not_lost_and_only_whole_blocks_go():
    link = Link(QUIET)
    heard = [link.carry(tone(5 * BLOCK + 100), 0.03)]
    assert (link.outgoing.backlog_samples(), link.outgoing.underflows()) == (100, 0)
    link.outgoing.write(tone(3 * BLOCK - 100))
    heard.append(link.listen(0.09))
    first, _, second = stretches(np.concatenate(heard))
    assert (first, second) == pytest.approx((5 * BLOCK, 3 * BLOCK), abs=2)
    assert (link.outgoing.underflows(), link.incoming.overflows()) == (1, 0)


def test_a_muted_stream_goes_on_unheard_until_it_is_unmuted():
    link = Link(QUIET)
    heard = [link.carry(tone(20 * BLOCK), 0.01)]
    link.source.mute()
    muted_s = link.clock.now_s()
    link.clock.sleep(0.01)
    link.outgoing.unmute()
    silence = (link.clock.now_s() - muted_s) * RATE_HZ
    lengths = stretches(np.concatenate([*heard, link.listen(0.04)]))
    assert (lengths[1], lengths.sum()) == pytest.approx((silence, 20 * BLOCK), abs=3)


def test_a_new_stream_holds_nothing_of_the_last_ones_queue():
    link = Link(QUIET)
    link.carry(tone(100 * BLOCK), 0.1)
    link.outgoing = link.source.start_sending(BLOCK)
    assert np.abs(link.listen(0.02)[-20_000:]).max() < 4 / 2048


def test_a_long_buffer_is_heard_like_a_short_one():
    link, levels = Link(QUIET), []
    for count in (64, 2**16):
        link.source.transmit(tone(count))
        levels.append(np.abs(link.destination.capture(80_000)()))
    np.testing.assert_allclose(levels[1], levels[0].mean(), atol=4 / 2048)


def test_a_full_queue_holds_the_writer_back_and_closing_drops_it():
    link = Link(QUIET)
    link.carry(tone(200 * BLOCK), 0.25)
    in_radio = 200 * BLOCK - link.outgoing.backlog_samples() - 0.25 * RATE_HZ
    assert in_radio / RATE_HZ == pytest.approx(0.032, abs=0.006)
    assert link.outgoing.underflows() == 0
    link.outgoing.close()
    assert link.world.radios["source"].tx_gain_db == -89.75
    assert np.abs(link.listen(0.01)[-5000:]).max() < 4 / 2048


@pytest.mark.parametrize(("rate_hz", "holds"), [(1.8e6, True), (2e6, False)])
def test_one_radios_two_directions_share_its_link(rate_hz, holds):
    link = Link({"waveform.sample_rate_hz": rate_hz})
    assert isinstance(link.source, StreamingRadio) and link.source.stream_limit_hz() == 3.7e6
    outgoing, incoming = link.source.start_sending(4 * BLOCK), link.source.start_listening(4 * BLOCK)
    outgoing.write(np.zeros(2_000_000))
    link.clock.sleep(0.95)
    assert (outgoing.underflows() == 0) == holds
    assert incoming.overflows() == 0


def test_a_stalled_link_loses_the_newest_samples_and_says_so():
    link = Link({"faults.usb_stalls_per_s": 3, "faults.usb_stall_ms": 200}, gain_db=40)
    heard = link.carry(np.zeros(2_000_000), 1.0)
    assert link.incoming.overflows() > 0 < link.outgoing.underflows()
    assert len(heard) < 0.93 * RATE_HZ


def test_samples_that_wait_a_second_unread_are_dropped_and_counted():
    link = Link({"waveform.sample_rate_hz": 6e5})
    incoming = link.destination.start_listening(BLOCK)
    link.clock.sleep(3)
    assert (len(incoming.read()), incoming.overflows()) == (pytest.approx(6e5, abs=2 * BLOCK), 1)


def test_a_radio_that_is_away_fails_every_call_and_comes_back_muted():
    link = Link(QUIET | {"faults.radio_outages": [("source", 0.05, 3.0)]})
    link.carry(tone(100 * BLOCK), 0.1)
    for call in (link.outgoing.backlog_samples, link.source.mute, lambda: link.source.start_sending(BLOCK)):
        with pytest.raises(RadioError, match="source radio stopped answering"):
            call()
    assert np.abs(link.listen(0.01)).max() < 4 / 2048
    link.clock.sleep(3)
    link.source.set_rx_gain(30)
    assert link.world.radios["source"].tx_gain_db == -89.75
    assert stretches(link.carry(tone(2 * BLOCK), 0.03)) == pytest.approx([2 * BLOCK], abs=2)
    with pytest.raises(InputError, match="names 'relay'; choose from source, destination"):
        Link({"faults.radio_outages": [("relay", 0, 1)]})


def test_a_stream_hears_a_looped_buffer_without_a_jump():
    link = Link(QUIET)
    link.source.transmit(tone(64))
    link.incoming = link.destination.start_listening(BLOCK)
    heard = link.listen(0.02)
    assert np.abs(np.angle(heard[1:] / heard[:-1]) - np.pi / 4).max() < 0.1
    with pytest.raises(RadioError, match="close that first"):
        link.destination.capture(100)
