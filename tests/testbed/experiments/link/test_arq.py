import io

import numpy as np
import pytest

from testbed.experiments.link import arq


@pytest.mark.parametrize("seed", range(20))
def test_every_byte_arrives_once_and_in_order_through_losses_repeats_and_changing_rates(seed):
    rng = np.random.default_rng(seed)
    data = rng.bytes(int(rng.integers(20_000)))
    sender, reassembler, arrived, delayed = arq.Sender(io.BytesIO(data).read), arq.Reassembler(), b"", []
    while len(arrived) < len(data):
        segment = sender.next_segment(int(rng.integers(7, 900)), reassembler.delivered_bytes)
        payload, fate = segment.packed() + b"padding", rng.random()
        if fate < 0.5:
            sender.resend(segment)
        if fate < 0.2:  # it was only late
            delayed.append(payload)
        elif fate > 0.5:
            arrived += reassembler.receive(payload)
        if delayed and rng.random() < 0.2:
            arrived += reassembler.receive(delayed.pop(0))
    assert arrived == data


def test_offsets_pass_four_gigabytes():
    reassembler = arq.Reassembler()
    reassembler.delivered_bytes = 2**32 - 2
    assert reassembler.receive(arq.Segment(2**32 + 1, b"de").packed()) == b""
    assert reassembler.receive(arq.Segment(2**32 - 2, b"abc").packed()) == b"abcde"


def test_no_new_bytes_are_taken_far_beyond_a_gap():
    sender = arq.Sender(bytes)
    while sender.next_segment(60_000, 0).data:
        assert sender.taken_bytes < arq.WINDOW_BYTES + 60_000
    assert sender.next_segment(100, 60_000).data
