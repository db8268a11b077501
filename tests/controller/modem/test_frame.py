"""What a frame says of its channel, against the channel that it crossed."""

import numpy as np
import pytest

from controller import InputError
from sim.faults import Faults
from sim.frontend import filter_gain
from testbed.benchmark.modem_air import ECHO_SPACING_SAMPLES, WAVEFORM, Air
from tests.controller.modem.streams import cross, decibels, frames_of, padded, receive

STEADY = Faults(phase_noise_deg=0, linewidth_hz=0)


def true_response(air):
    frequencies = WAVEFORM.bins / WAVEFORM.fft_size
    echoes = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(len(air.taps)) * ECHO_SPACING_SAMPLES))
    filters = filter_gain(frequencies) * filter_gain(frequencies + air.offset)
    return 10 ** (air.snr_db / 20) * echoes @ air.taps * filters


@pytest.mark.parametrize(("scheme", "snr_db"), [("qpsk 1/2", 8), ("64qam 2/3", 20), ("256qam 11/12", 15)])
def test_snr_sinr_and_response_are_the_channels_even_if_the_frame_is_lost(scheme, snr_db):
    air = Air(snr_db, ppm=20, faults=STEADY)
    frames = cross(air, frames_of(scheme, 8)[1])
    assert [frame.payload is None for frame in frames] == [snr_db == 15] * 8
    true = true_response(air)
    for name, tolerance_db in (("snr", 0.3), ("sinr", 0.8)):
        errors_db = decibels(np.mean([getattr(frame, name) for frame in frames], axis=0) / np.abs(true) ** 2)
        assert abs(errors_db.mean()) < tolerance_db and errors_db.std() < 0.5
    true *= WAVEFORM.advance(WAVEFORM.delay_samples(true))
    true *= np.exp(-1j * np.angle(true.sum()))
    assert np.linalg.norm(np.mean([frame.response for frame in frames], axis=0) - true) < 0.06 * np.linalg.norm(true)


@pytest.mark.parametrize(("scheme", "snr_db"), [("bpsk 1/2", 2), ("16qam 1/2", 12), ("256qam 5/6", 30)])
def test_amplitudes_are_unbiased_and_as_precise_as_their_weights_say(scheme, snr_db):
    air, matching = Air(snr_db, ppm=20), np.random.default_rng(0).permutation(48)
    frames = cross(air, frames_of(scheme, 6, matching=matching)[1], matching_of=lambda number: matching)
    _, amplitudes, weights = map(np.concatenate, zip(*(frame.amplitudes() for frame in frames), strict=True))
    true = np.abs(true_response(air))
    scale = np.sum(weights * amplitudes * true) / np.sum(weights * true**2)
    assert scale == pytest.approx(1, abs=0.02)
    assert np.mean(weights * (amplitudes - scale * true) ** 2) == pytest.approx(1, abs=0.2)


def test_a_change_of_three_symbols_is_read_at_its_time_and_a_burst_has_no_weight():
    payloads, (sent,) = frames_of("256qam 3/4", 1)
    sent[30 * 80 : 33 * 80] *= 1.015
    air = Air(33)
    heard = air.carry(padded(sent), bursts=((400 + 50 * 80, 400 + 53 * 80),))
    (frame,) = receive(air, heard)
    times, amplitudes, weights = frame.amplitudes()
    np.testing.assert_allclose(times, 400 + 80 * np.arange(75) + 39.5, atol=1)
    usual = np.average(amplitudes, axis=0, weights=weights)
    changes = np.average(amplitudes / usual - 1, axis=1, weights=weights)
    assert changes[30:33].mean() == pytest.approx(0.015, abs=0.004)
    assert abs(changes[27:30].mean()) < 0.004 > abs(changes[33:36].mean())
    assert weights[50:53].sum(axis=1).max() < 0.01 * weights[:50].sum(axis=1).min()

    (undecoded,) = receive(air, heard, decode=False)
    assert undecoded.payload is None and not undecoded.amplitudes()[2][3:-1].any()
    np.testing.assert_array_equal(undecoded.amplitudes(payloads[0])[1], amplitudes)
    with pytest.raises(InputError, match="bytes, not 1"):
        undecoded.amplitudes(b"a")
