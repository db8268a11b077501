"""Frames through radios with all their faults."""

import tracemalloc

import numpy as np
import pytest

from controller.modem import MCS, MOST_BYTES, FrameReceiver, modulate_frame
from controller.modem.search import Search
from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.waveform import Waveform
from sim.faults import Faults
from sim.radio import SimRadio
from testbed.benchmark.modem_air import WAVEFORM, Air
from testbed.devices.radios.radio import RadioError
from tests.controller.modem.streams import FRAME_SAMPLES, SCHEMES, arrived, cross, decibels, frames_of, padded, receive
from tests.sim.worlds import world_of


def test_every_scheme_and_length_in_one_stream_with_and_without_gaps():
    rng, air = np.random.default_rng(0), Air(35)
    payloads = [rng.bytes(length) for length in (0, 1, *rng.integers(2, 500, len(MCS) - 3), MOST_BYTES)]
    numbers = [0, 65535, *range(2, len(MCS))]
    parts, starts = [], []
    for number, payload, mcs in zip(numbers, payloads, MCS, strict=True):
        parts.append(np.zeros(rng.choice([0, 0, 1, 3, 20, 64, 80, 1000])))
        starts.append(400 + sum(map(len, parts)))
        parts.append(modulate_frame(number, payload, mcs, WAVEFORM))
    frames = cross(air, parts)
    assert [(f.number, f.payload, f.mcs) for f in frames] == list(zip(numbers, payloads, MCS, strict=True))
    ends = np.add(starts, [len(part) for part in parts[1::2]])
    np.testing.assert_allclose([(f.start, f.end) for f in frames], np.c_[starts, ends] / (1 + 50e-6), atol=1.5)


@pytest.mark.parametrize("piece", [1, 79, 1000, 10**6])
def test_a_frame_comes_out_as_soon_as_it_has_ended_whatever_the_pieces(piece):
    air = Air(20)
    sent = [modulate_frame(0, b"a", SCHEMES[scheme], WAVEFORM) for scheme in ("64qam 2/3", "bpsk 1/2", "64qam 2/3")]
    heard = air.carry(padded(*sent))[400:-400]
    assert [frame.payload for frame in receive(air, heard, piece)] == [b"a"] * 3


@pytest.mark.parametrize(
    ("scheme", "conditions"),
    [
        ("256qam 11/12", {"snr_db": 30, "ppm": 0}),
        ("256qam 7/8", {"snr_db": 33, "ppm": -80}),
        ("256qam 11/12", {"snr_db": 33, "coherence_ms": 50, "probing": True}),
        ("256qam 2/3", {"snr_db": 21.5, "coherence_ms": 50, "probing": True}),
        ("256qam 5/6", {"snr_db": 33, "faults": Faults(compression_point_db=8)}),
        ("256qam 3/4", {"snr_db": 33, "tone": (0.265, -10)}),
        ("16qam 1/2", {"snr_db": 20, "tone": (-0.1, 10)}),
        ("64qam 3/4", {"snr_db": 28, "echoes": (1,) * 10}),
        ("bpsk 1/2", {"snr_db": 0}),
    ],
)
@pytest.mark.slow
def test_frames_arrive(scheme, conditions):
    payloads, sent = frames_of(scheme, 12)
    assert arrived(cross(Air(**conditions), sent), payloads) >= 11


@pytest.mark.parametrize(
    "grid", [(16, 4, 1, 8), (16, 2, 0, 2), (32, 26, 1, 4), (64, 56, 0, 32), (256, 200, 4, 32), (1024, 800, 8, 64)]
)
def test_other_waveforms(grid):
    waveform = Waveform(5.8e9, 4e6, *grid)
    for scheme, snr_db in (("qpsk 1/2", 10), ("64qam 2/3", 28)):
        payloads, sent = frames_of(scheme, 3, waveform)
        assert arrived(cross(Air(snr_db, waveform=waveform, ppm=20), sent), payloads) == 3


def test_most_frames_survive_a_push_in_their_data():
    payloads, sent = frames_of("256qam 11/12", 30)
    pushes = 400 + len(sent[0]) * np.arange(30) + np.random.default_rng(0).integers(300, len(sent[0]), 30)
    air = Air(33, coherence_ms=50, probing=True, ppm=20)
    assert arrived(receive(air, air.carry(padded(*sent), tuple(pushes))), payloads) >= 24


def test_a_burst_is_erased_and_leaves_the_sinr_and_the_peak_alone():
    payloads, sent = frames_of("256qam 3/4", 4)
    air = Air(33)
    bursts = tuple((first, first + 600) for first in (2000, 2 * FRAME_SAMPLES + 1000))
    frames = receive(air, air.carry(padded(*sent), bursts=bursts))
    assert arrived(frames, payloads) == 4
    np.testing.assert_allclose([frame.damaged_share for frame in frames], [0.12, 0, 0.12, 0], atol=0.03)
    assert np.ptp([decibels(frame.sinr).mean() for frame in frames]) < 1
    assert all(0.25 < frame.peak < 0.42 for frame in frames)  # 3 to 5 deviations of an rms of 0.12


def test_both_images_and_a_stale_dc_are_cancelled():
    sent = frames_of("64qam 2/3", 3)[1]
    sinrs_db = []
    for image_db, dc_error in ((-200, 0), (-30, 0.004)):
        air = Air(33, faults=Faults(image_db=image_db))
        sinrs_db.append(decibels([frame.sinr for frame in receive(air, air.carry(padded(*sent)) + dc_error)]).mean())
    assert sinrs_db[0] - sinrs_db[1] < 1.5  # left in, such images would cost 5 dB


@pytest.mark.parametrize("lost", [-700, -3, 5, 80, 2500])
def test_an_underflow_or_an_overflow_costs_only_the_frame_that_it_hits(lost):
    payloads, sent = frames_of("64qam 3/4", 4)
    air, at = Air(25), FRAME_SAMPLES + 3000
    if lost < 0:
        heard = air.carry(np.insert(padded(*sent), at, np.zeros(-lost)))
    else:
        heard = np.delete(air.carry(padded(*sent)), np.s_[at : at + lost])
    frames = receive(air, heard)
    assert [frame.number for frame in frames] == [0, 1, 2, 3]
    assert arrived(frames[:1] + frames[2:], payloads) == 3


def test_two_senders_take_turns():
    payloads, sent = frames_of("256qam 3/4", 6)
    near, far = Air(30, ppm=40), Air(30, ppm=-15)
    heard = [air.carry(np.concatenate(sent[first : first + 2])) for air, first in ((near, 0), (far, 2), (near, 4))]
    assert arrived(receive(near, np.concatenate(heard)), payloads) == 6


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_damage_gives_the_right_payload_or_none_and_the_next_frame_arrives(seed):
    rng, air = np.random.default_rng(seed), Air(30, seed=seed)
    payloads = [rng.bytes(rng.integers(300)) for _ in range(5)]
    powers = [None, rng.permutation(np.arange(48) % 3) * 1.0, None, np.zeros(48), None]
    sent = [modulate_frame(i, payloads[i], MCS[rng.integers(18)], WAVEFORM, power=powers[i]) for i in range(5)]
    heard = air.carry(padded(*sent[:4]))
    for _ in range(rng.integers(1, 8)):
        first = rng.integers(len(heard))
        part = heard[first : first + int(10 ** rng.uniform(0, 3.3))]
        noise = rng.normal(size=len(part)) * 10 ** rng.uniform(-3, 5)
        garbage = rng.integers(2**32, size=2 * len(part), dtype=np.uint32).view(np.complex64)
        constant = np.full(len(part), rng.choice([0, air.noise.dc, 1, np.nan, np.inf, 1e-30]))
        choices = [part[:0], np.tile(part, 2), part[::-1], -part, part.conj(), part + noise, garbage, constant]
        heard = np.concatenate([heard[:first], choices[rng.integers(8)], heard[first + len(part) :]], dtype="c8")
    last = air.carry(padded(sent[4], np.zeros(10_000)))
    frames = receive(air, np.concatenate([heard, last]), int(rng.integers(100, 9000)))
    assert arrived(frames, payloads) and frames[-1].payload == payloads[4]
    for frame in frames:
        values = (frame.sinr, frame.snr, frame.response, frame.symbols, frame.peak, *frame.amplitudes())
        assert all(np.isfinite(value).all() for value in values)


def test_a_stream_without_noise_and_a_receiver_that_does_not_know_its_noise():
    payloads, sent = frames_of("256qam 11/12", 2)
    for noise in (Noise(), measure_noise(np.zeros(4096), WAVEFORM)):
        assert arrived(FrameReceiver(WAVEFORM, noise).feed(padded(*sent)), payloads) == 2


def test_noise_and_soundings_give_no_frames_and_memory_stays_flat():
    air = Air(20)
    pilots = np.tile(WAVEFORM.modulate(WAVEFORM.pilot), 300)
    idle, busy = air.carry(padded(pilots, np.zeros(30_000))), air.carry(padded(*frames_of("qpsk 1/2", 4)[1]))
    receiver, held = FrameReceiver(WAVEFORM, air.noise), []
    tracemalloc.start()
    for _ in range(8):
        assert (len(receiver.feed(idle)), len(receiver.feed(busy))) == (0, 4)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[1] < idle.nbytes / 4


@pytest.mark.parametrize(("snr_db", "stale_dc"), [(26, 0), (29, 0), (35, 0), (35, 0.02)])
def test_the_carrier_leak_of_an_idle_sender_is_seldom_taken_for_a_preamble(snr_db, stale_dc):
    air, search = Air(snr_db), Search(WAVEFORM)
    idle = air.carry(np.zeros(40_000)) - air.noise.dc + stale_dc
    found = [search.candidate(part, air.noise.sample_power(WAVEFORM)) for part in idle.reshape(20, -1)]
    assert found.count(None) >= 14


def test_eight_megabits_cross_the_simulated_radios_streams():
    faults = {f"faults.{name}": value for name, value in Faults(oscillators_ppm=(25, -25))}
    world = world_of(faults | {"topology": "link", "waveform.sample_rate_hz": 2e6})
    rng = np.random.default_rng(0)
    links = world.true_links(WAVEFORM.bins / 64, 0.0, {"source": -20})[0]
    world.latch(rng.integers(4, size=(1, 64)))
    snr_db = decibels(np.mean(np.abs(links[:, :-1] @ world.panel.shown(1.0) + links[:, -1]) ** 2))
    source = SimRadio(world, "source", -20 + 35 - snr_db, world.clock, rng, RadioError)
    destination = SimRadio(world, "destination", -20, world.clock, rng, RadioError)
    destination.set_rx_gain(50)
    receiver = FrameReceiver(WAVEFORM, measure_noise(destination.capture(16384)(), WAVEFORM))
    payloads, sent = frames_of("256qam 11/12", 10)
    incoming = destination.start_listening(4096)
    source.start_sending(4096).write(padded(*sent, np.zeros(4096)))
    world.clock.sleep(0.06)
    frames = receiver.feed(incoming.read())
    assert arrived(frames, payloads) == 10
    assert 8 * sum(map(len, payloads)) / (frames[-1].end - frames[0].start) * 2e6 > 8e6
