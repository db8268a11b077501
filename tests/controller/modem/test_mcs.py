"""The schemes' needs against capacity and against frames, and what fits in a frame."""

import numpy as np
import pytest

from controller import InputError
from controller.modem import MCS, MOST_BYTES, capacity_bytes, choose_mcs, frame_samples, modulate_frame
from controller.modem.constellation import GRADES_DB, constellation
from controller.ofdm.waveform import RMS
from testbed.benchmark.modem_air import WAVEFORM, Air
from tests.controller.modem.streams import SCHEMES, arrived, cross, frames_of


def test_schemes_rise_and_need_a_little_more_than_shannon_says():
    bits, needs_db = np.array([(mcs.bits, mcs.sinr_db) for mcs in MCS]).T
    assert np.all(np.diff(bits) > 0) and np.all(np.diff(needs_db) > 0)
    gaps_db = needs_db - 10 * np.log10(2**bits - 1)
    assert gaps_db.min() > 1 and gaps_db.max() < 3
    for mcs in MCS:
        assert choose_mcs(np.full(48, 10 ** (mcs.sinr_db / 10 + 0.21)), 2.0) == mcs
    assert choose_mcs(np.zeros(48), 0) == choose_mcs(np.full(48, np.nan), 0) == MCS[0]


def test_bpsk_carries_half_a_bit_at_its_known_limit():
    assert np.interp(0.187 - 3.01, GRADES_DB, constellation("bpsk").capacities) == pytest.approx(0.5, abs=0.003)


@pytest.mark.parametrize("snr_db", [2, 9, 16, 23, 29])
@pytest.mark.slow
def test_on_a_selective_channel_the_choice_arrives_and_a_bolder_one_does_not(snr_db):
    air = Air(snr_db, seed=snr_db, echoes=(1, 0.7, 0.5, 0.3))
    sinr = np.mean([frame.sinr for frame in cross(air, frames_of("bpsk 1/2", 2)[1])], axis=0)
    chosen, bolder = choose_mcs(sinr, 1.0), MCS[MCS.index(choose_mcs(sinr, -1.0)) + 1]
    for mcs, counts in ((chosen, (9, 10)), (bolder, (0, 1))):
        payloads, sent = frames_of(str(mcs), 10)
        assert arrived(cross(air, sent), payloads) in counts


@pytest.mark.parametrize("mcs", MCS[::4] + MCS[-1:], ids=str)
def test_capacity_is_the_most_that_fits(mcs):
    for samples, power in ((4000, None), (8191, np.ones(48))):
        length = capacity_bytes(mcs, WAVEFORM, samples, shaped=power is not None)
        fits, overflows = (modulate_frame(0, bytes(length + more), mcs, WAVEFORM, power=power) for more in (0, 1))
        assert len(fits) <= samples < len(overflows)
        assert len(fits) == frame_samples(length, mcs, WAVEFORM, shaped=power is not None)
        assert np.std(fits) == pytest.approx(RMS, rel=0.05)
    assert capacity_bytes(mcs, WAVEFORM, 0) >= 64
    assert capacity_bytes(mcs, WAVEFORM, 10**9) == MOST_BYTES


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"number": 65536}, "0 to 65535"),
        ({"payload": bytes(MOST_BYTES + 1)}, "split the payload"),
        ({"matching": np.zeros(48, int)}, "each of 0 to 47 once"),
        ({"power": np.full(48, 2.0)}, "mean of at most 1"),
        ({"power": np.full(48, np.nan)}, "mean of at most 1"),
    ],
)
def test_what_cannot_be_sent_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        modulate_frame(**{"number": 0, "payload": b"", "mcs": SCHEMES["qpsk 1/2"], "waveform": WAVEFORM} | changes)
