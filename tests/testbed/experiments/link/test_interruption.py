"""Ctrl-C in the middle of a cycle that carries data."""

import pytest

from testbed import Bench
from testbed.experiments.link.traffic import RandomTraffic
from testbed.experiments.run import open_loop

SMALL = {"topology": "link", "waveform.sample_rate_hz": 2e6, "surface.rows": 4, "surface.columns": 4}


class Interrupted(RandomTraffic):
    """Ctrl-C comes once so many bytes have been handed over."""

    def __init__(self, most_bytes):
        super().__init__(seed=0)
        self.left_bytes = most_bytes

    def deliver(self, data, waited_s, counts):
        super().deliver(data, waited_s, counts)
        self.left_bytes -= len(data)
        if data and self.left_bytes <= 0:
            raise KeyboardInterrupt


@pytest.mark.parametrize("most_bytes", [1, 60_000])
def test_every_bit_that_was_handed_over_is_in_some_line(most_bytes):
    traffic = Interrupted(most_bytes)
    cycles = []
    with (
        pytest.raises(KeyboardInterrupt),
        open_loop(Bench().changed(SMALL), traffic=traffic, charge_host=False) as loop,
    ):
        loop.feed(cycles.append)
    assert sum(cycle.delivered_bits for cycle in cycles) == 8 * (most_bytes - traffic.left_bytes)
    assert [cycle.number for cycle in cycles] == list(range(len(cycles)))
    assert cycles[-1].line["causes"] == ["not-verified"]
