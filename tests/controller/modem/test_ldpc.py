"""The code against its parity checks, and its error rate against a published curve."""

import numpy as np
import pytest

from controller.modem.ldpc import UNITS_PER_NAT, Code, build_code

# IEEE 802.11n's code of 648 bits at rate 5/6, with circulants of 27.
WIFI = np.array(
    [
        [17, 13, 8, 21, 9, 3, 18, 12, 10, 0, 4, 15, 19, 2, 5, 10, 26, 19, 13, 13, 1, 0, -1, -1],
        [3, 12, 11, 14, 11, 25, 5, 18, 0, 9, 2, 26, 26, 10, 24, 7, 14, 20, 4, 2, -1, 0, 0, -1],
        [22, 16, 4, 3, 10, 21, 12, 5, 21, 14, 19, 5, -1, 8, 5, 18, 11, 5, 5, 15, 0, -1, 0, 0],
        [7, 7, 14, 14, 4, 16, 16, 24, 24, 10, 1, 7, 15, 6, 10, 26, 8, 18, 21, 14, 1, -1, -1, 0],
    ]
)
# Its word error rate against Eb/N0 in dB, on BPSK, after 20 rounds of layered sum-product decoding. From AFF3CT:
# github.com/aff3ct/error_rate_references, LDPC_N648_K540_hlayered_SPA_i20_Wi-Fi.txt.
PUBLISHED = {2.75: 0.635, 3.0: 0.425, 3.25: 0.222, 3.5: 0.0748, 3.75: 0.0227, 4.0: 0.00549, 4.25: 0.00113}


def error_rate(code, eb_n0_db, words, rounds=40):
    rng, errors = np.random.default_rng(0), 0
    for _ in range(words):
        message = rng.integers(2, size=code.message_bits, dtype=np.uint8)
        word = code.encode(message)
        variance = 0.5 * len(word) / len(message) / 10 ** (eb_n0_db / 10)
        llrs = 2 * rng.normal(1 - 2.0 * word, variance**0.5) / variance
        errors += np.any(code.decode(np.rint(UNITS_PER_NAT * llrs).astype(np.int16), rounds)[0] != message)
    return errors / words


def parity_checks(code):
    identity = np.eye(code.size, dtype=np.float32)
    return np.block([[np.roll(identity, shift, axis=1) * (shift >= 0) for shift in row] for row in code.base])


@pytest.mark.parametrize(("eb_n0_db", "words"), [(3.0, 600), (3.5, 2000), (4.0, 8000)])
@pytest.mark.slow
def test_the_error_rate_is_within_a_tenth_of_a_decibel_of_the_published_curve(eb_n0_db, words):
    rate = error_rate(Code(WIFI, 27), eb_n0_db, words, rounds=20)
    published_db = np.interp(-np.log(rate), -np.log(list(PUBLISHED.values())), list(PUBLISHED))
    assert abs(eb_n0_db - published_db) < 0.1


def test_a_whole_frames_code_beats_the_published_one_and_not_shannon():
    code = build_code(8, 48, 560)
    assert error_rate(code, 3.1, 100) <= 0.01  # the published code needs 3.9 dB for that
    assert error_rate(code, 2.3, 10) == 1  # BPSK cannot carry rate 5/6 under 2.36 dB


@pytest.mark.parametrize("shape", [(4, 48, 64), (5, 12, 8), (10, 48, 25), (24, 48, 37)])
def test_words_pass_their_checks_even_when_shortened(shape):
    code, rng = build_code(*shape), np.random.default_rng(0)
    for count in (code.message_bits, code.message_bits - 13, 1):
        word = code.encode(rng.integers(2, size=count, dtype=np.uint8))
        whole = np.insert(word, count, np.zeros(code.message_bits - count))
        assert not np.any(parity_checks(code) @ whole % 2)


@pytest.mark.parametrize("shape", [(4, 48, 100), (8, 48, 64), (24, 48, 47)])
def test_no_two_checks_share_two_bits(shape):
    checks = parity_checks(build_code(*shape))
    assert np.triu(checks @ checks.T, 1).max() == 1
