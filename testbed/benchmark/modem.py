"""The modem's speed on one core, its decoder beside a public one, and the SINR that each scheme needs.

    ris-testbed benchmark --modem
    python -m testbed.benchmark.modem      # the SINRs, in about 40 s

Rates are payload bits in a second of CPU time, from the quickest of several passes. The peer is the `ldpc` package's
serial min-sum decoder, on the same code and the same noisy words.
"""

import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np

from controller.modem import MCS, FrameReceiver, Mcs, capacity_bytes, choose_mcs, modulate_frame, warm_up
from controller.modem.ldpc import ROUNDS, UNITS_PER_NAT, Code, build_code
from testbed.benchmark.modem_air import WAVEFORM, Air
from testbed.support.output import print_result

PIECE_SAMPLES = 4096
PASSES = 5
FRAMES = 40
STREAMS = ((33.0, 4.0), (33.0, 3.0), (33.0, 2.0), (26.0, 4.0), (15.0, 4.0))  # SNR in dB, and a frame's length in ms
MARGIN_DB = 1.5
# The code of a 3 ms frame at rate 5/6, on BPSK half a dB above where it starts to fail.
CODE_SHAPE, EB_N0_DB, WORDS = (8, 48, 560), 3.6, 4
ARRIVING_SHARE = 0.9


def report(as_json: bool) -> None:
    """Prints the speeds, as tables or as a line of JSON for each row."""

    def show(text: str, row: dict[str, Any] | None = None) -> None:
        if row or not as_json:
            print_result(row, text, as_json)

    warm_up()
    show(f"Frames at {WAVEFORM.sample_rate_hz / 1e6:g} MS/s and 50 ppm, fed {PIECE_SAMPLES} samples at a time.")
    show("Mbit/s of payload: on the air, and in a second of one core's time.\n")
    show(f"{'SNR dB':>6}{'frame ms':>10}  {'scheme':<14}{'arrived':>8}{'air':>7}{'receive':>9}{'send':>7}")
    for snr_db, frame_ms in STREAMS:
        row = stream_speed(snr_db, frame_ms)
        line = f"{snr_db:6.0f}{frame_ms:10.0f}  {row['mcs']:<14}{row['arrived']:8.0%}"
        show(line + f"{row['air_mbps']:7.2f}{row['receive_mbps']:9.1f}{row['send_mbps']:7.0f}", row)

    rows, columns, size = CODE_SHAPE
    show(f"\nThe decoder alone: {columns * size} bits at rate {columns - rows}/{columns}, Eb/N0 {EB_N0_DB} dB.")
    speeds = decoder_speeds()
    for name, (mbps, right) in speeds.items():
        ratio = speeds["ours"][0] / mbps
        row = {"decoder": name, "decode_mbps": mbps, "time_ratio": ratio, "words": WORDS, "words_right": right}
        show(f"{name:<12}{mbps:9.2f} Mbit/s, {ratio:5.0f} times our time, {right} of {WORDS} words right", row)
    if len(speeds) == 1:
        print("Leaving out the peer ldpc: pip install 'ris-testbed[benchmark]' adds it.", file=sys.stderr)


def stream_speed(snr_db: float, frame_ms: float) -> dict[str, Any]:
    """Of the scheme that a first frame's SINRs call for. Receiving includes measuring each frame's SINRs."""
    air = Air(snr_db, probing=True)
    ((_, sinr),) = _receive(air, air.carry(_send(_payloads(MCS[2], frame_ms, 1), MCS[2])))
    mcs = choose_mcs(sinr, MARGIN_DB)
    payloads = _payloads(mcs, frame_ms, FRAMES)
    send_s, sent = _quickest(lambda: _send(payloads, mcs))
    heard = air.carry(sent)
    receive_s, received = _quickest(lambda: _receive(air, heard))
    arrived = sum(payload in payloads for payload, _ in received) / FRAMES
    megabits = 8 * len(payloads[0]) * FRAMES / 1e6
    return {
        "snr_db": snr_db,
        "frame_ms": frame_ms,
        "mcs": str(mcs),
        "arrived": arrived,
        "air_mbps": arrived * megabits * WAVEFORM.sample_rate_hz / len(sent),
        "receive_mbps": arrived * megabits / receive_s,
        "send_mbps": megabits / send_s,
    }


def decoder_speeds() -> dict[str, tuple[float, int]]:
    """Each decoder's Mbit/s, and how many words it got right."""
    code, rng = build_code(*CODE_SHAPE), np.random.default_rng(0)
    messages = rng.integers(2, size=(WORDS, code.message_bits), dtype=np.uint8)
    words = np.array([code.encode(message) for message in messages])
    variance = 0.5 * words.size / messages.size / 10 ** (EB_N0_DB / 10)
    llrs = 2 * rng.normal(1 - 2.0 * words, variance**0.5) / variance
    decoders = {"ours": lambda word: code.decode(np.rint(UNITS_PER_NAT * word).astype(np.int16))[0]}
    if find_spec("ldpc"):
        decoders[f"ldpc {version('ldpc')}"] = _peer(code)
    speeds = {}
    for name, decode in decoders.items():
        spent_s, decoded = _quickest(lambda decode=decode: [decode(word) for word in llrs])  # type: ignore[misc]
        speeds[name] = messages.size / 1e6 / spent_s, int(np.all(decoded == messages, axis=1).sum())
    return speeds


def needed_sinr_db(mcs: Mcs) -> float:
    """By bisection: the frames' own SINR at the least SNR where nine in ten arrive, on a flat, probed channel."""
    payloads = _payloads(mcs, 3.0, FRAMES)
    sent = _send(payloads, mcs)
    low_db, high_db, needed_db = mcs.sinr_db - 1.5, mcs.sinr_db + 3.5, np.nan
    for step in range(6):
        snr_db = (low_db + high_db) / 2
        air = Air(snr_db, seed=step, ppm=25, echoes=(1.0,), probing=True)
        arrived = [sinr for payload, sinr in _receive(air, air.carry(sent)) if payload is not None]
        if len(arrived) < ARRIVING_SHARE * FRAMES:
            low_db = snr_db
        else:
            high_db = snr_db
            needed_db = np.mean(10 * np.log10(arrived))
    return float(needed_db)


def _peer(code: Code) -> Callable[[np.ndarray], np.ndarray]:
    from ldpc import BpDecoder
    from scipy.sparse import csr_matrix

    rows, columns = np.nonzero(code.base >= 0)
    steps = np.arange(code.size)
    checks = (rows[:, None] * code.size + steps).ravel()
    bits = (columns[:, None] * code.size + (steps + code.base[rows, columns, None]) % code.size).ravel()
    matrix = csr_matrix((np.ones(len(bits), np.uint8), (checks, bits)))
    decoder = BpDecoder(
        matrix,
        error_rate=0.1,
        max_iter=ROUNDS,
        bp_method="minimum_sum",
        ms_scaling_factor=0.8,
        schedule="serial",
        input_vector_type="received_vector",
    )

    def decode(llrs: np.ndarray) -> np.ndarray:
        decoder.update_channel_probs(1 / (1 + np.exp(np.abs(llrs))))
        return decoder.decode((llrs < 0).astype(np.uint8))[: code.message_bits].copy()

    return decode


def _payloads(mcs: Mcs, frame_ms: float, count: int) -> list[bytes]:
    rng = np.random.default_rng(0)
    length = capacity_bytes(mcs, WAVEFORM, round(frame_ms * 1e-3 * WAVEFORM.sample_rate_hz))
    return [rng.bytes(length) for _ in range(count)]


def _send(payloads: list[bytes], mcs: Mcs) -> np.ndarray:
    return np.concatenate([modulate_frame(number, payload, mcs, WAVEFORM) for number, payload in enumerate(payloads)])


def _receive(air: Air, heard: np.ndarray) -> list[tuple[bytes | None, np.ndarray]]:
    """Each frame's payload and SINRs."""
    receiver, frames = FrameReceiver(WAVEFORM, air.noise), []
    for first in range(0, len(heard), PIECE_SAMPLES):
        frames += [(frame.payload, frame.sinr) for frame in receiver.feed(heard[first : first + PIECE_SAMPLES])]
    return frames


def _quickest(work: Callable[[], Any]) -> tuple[float, Any]:
    """The least CPU time of several passes, and the result."""
    times_s = []
    for _ in range(PASSES):
        began_s = time.process_time()
        result = work()
        times_s.append(time.process_time() - began_s)
    return max(min(times_s), 1e-9), result


if __name__ == "__main__":
    for scheme in MCS:
        print(f"{scheme!s:<14}{needed_sinr_db(scheme):6.1f} dB; the table has {scheme.sinr_db}", flush=True)
