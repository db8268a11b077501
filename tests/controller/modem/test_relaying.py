"""Matching, unequal powers, combining and forwarding, against the closed forms of their SINRs."""

import numpy as np
import pytest

from controller.modem import forward_frame
from controller.ofdm.waveform import RMS
from testbed.benchmark.modem_air import WAVEFORM, Air
from tests.controller.modem.streams import FRAME_SAMPLES, arrived, cross, decibels, frames_of, padded, receive

MATCHING = np.random.default_rng(0).permutation(48)
MATCHED = {"matching_of": lambda number: MATCHING}
ECHOES = (1, 0.6, 0.3)


def mean(frames, name):
    return np.mean([getattr(frame, name) for frame in frames], axis=0)


def test_a_logical_subcarrier_goes_out_on_its_match():
    (plain,), (matched,) = (frames_of("16qam 1/2", 1, matching=matching)[1] for matching in (None, MATCHING))
    spectra = [np.fft.fft(sent.reshape(-1, 80)[10:-1, 16:])[:, WAVEFORM.bins] for sent in (plain, matched)]
    np.testing.assert_allclose(spectra[1][:, MATCHING], spectra[0], atol=1e-4)


@pytest.mark.parametrize(("scheme", "snr_db"), [("qpsk 1/2", 6), ("64qam 2/3", 22)])
def test_the_receiver_finds_out_unequal_powers(scheme, snr_db):
    power = np.tile([0, 0.5, 1.5, 1, 1, 1, 1, 2], 6)
    payloads, sent = frames_of(scheme, 8, matching=MATCHING, power=power)
    frames = cross(Air(snr_db, ppm=20), sent, **MATCHED)
    assert arrived(frames, payloads) == 8
    shares = mean(frames, "sinr") / mean(frames, "snr")
    assert shares[power == 0].max() < 0.1
    assert -1.5 < decibels(shares[power > 0] / power[power > 0]).mean() < 0


@pytest.mark.parametrize(("scheme", "snrs_db"), [("16qam 3/4", (9.5, 9.5)), ("256qam 3/4", (19.0, 21.5))])
def test_two_frames_that_each_fail_are_decoded_together(scheme, snrs_db):
    payloads, direct = frames_of(scheme, 8)
    overheard = cross(Air(snrs_db[0], seed=1, ppm=-30), direct)
    air = Air(snrs_db[1], seed=2, ppm=20)
    heard = air.carry(padded(*frames_of(scheme, 8, matching=MATCHING)[1]))
    alone = receive(air, heard, **MATCHED)
    together = receive(air, heard, **MATCHED, overheard_of=lambda number: overheard[number])
    assert (arrived(overheard, payloads), arrived(together, payloads)) == (0, 8)
    assert arrived(alone, payloads) <= 2
    expected = mean(alone, "snr")[MATCHING] + mean(overheard, "snr")
    assert -1.5 < decibels(mean(together, "sinr")[MATCHING] / expected).mean() < 0
    stale = receive(air, heard, **MATCHED, overheard_of=lambda number: overheard[number - 1])
    np.testing.assert_array_equal(stale[0].symbols, alone[0].symbols)


@pytest.mark.parametrize(
    ("scheme", "snrs_db"), [("qpsk 1/2", (9, 11)), ("16qam 2/3", (13, 30)), ("64qam 3/4", (30, 21))]
)
def test_an_amplifying_relay_gives_the_sinr_of_two_hops(scheme, snrs_db):
    payloads, sent = frames_of(scheme, 8)
    at_relay = cross(Air(snrs_db[0], seed=1, echoes=ECHOES, ppm=20), sent, decode=False)
    forwarded = [forward_frame(frame, WAVEFORM, MATCHING) for frame in at_relay]
    assert np.std(np.concatenate(forwarded)) == pytest.approx(RMS, rel=0.05)
    frames = cross(Air(snrs_db[1], seed=2, echoes=ECHOES, ppm=-20), forwarded, **MATCHED)
    assert arrived(frames, payloads) == 8
    first, second = mean(at_relay, "snr"), mean(frames, "snr")[MATCHING]
    expected = first * second / (first + second + 1)
    for sinr in (mean(frames, "sinr")[MATCHING], mean(frames, "symbol_sinr").mean(axis=0)):
        errors_db = decibels(sinr / expected)
        assert -1.5 < errors_db.mean() < 0.3 and errors_db.std() < 1


def test_a_burst_at_an_amplifying_relay_is_erased_at_the_destination():
    payloads, sent = frames_of("64qam 2/3", 4)
    air = Air(28, seed=1)
    bursts = tuple((first, first + 800) for first in 2000 + FRAME_SAMPLES * np.arange(4))
    at_relay = receive(air, air.carry(padded(*sent), bursts=bursts), decode=False)
    frames = cross(Air(28, seed=2), [forward_frame(frame, WAVEFORM) for frame in at_relay])
    assert arrived(frames, payloads) == 4
    assert mean(frames, "damaged_share") == pytest.approx(0.15, abs=0.03)
