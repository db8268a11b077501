"""The twin has the stock firmware's habits."""

import pytest

from firmware_iface.driver import Geometry
from sim.boards.open_source_ris import OpenSourceRisTwin
from sim.clock import SimClock

SET = b"!0x" + b"a5" * 32


@pytest.fixture
def clock():
    return SimClock(charge_host=False)


@pytest.fixture
def twin(clock):
    return OpenSourceRisTwin(Geometry(16, 16, 1), clock, lambda *_: None)


def test_its_replies(twin):
    assert twin.receive(SET[:20]) + twin.receive(SET[20:] + b"\n") == b"#OK\n"
    assert twin.receive(b"?pAtTeRn\n") == b"#0X" + b"A5" * 32 + b"\n"
    assert twin.receive(b"?SerialNo\n") == b"#SerNo:   0\n"


@pytest.mark.parametrize(
    "line", [SET + b"\r\n", SET + b" \n", SET[:-1] + b"\n", SET + b"0\n", SET[:-1] + b"g\n", SET[:9] + SET + b"\n"]
)
def test_bad_input_gets_silence_and_changes_nothing(twin, line):
    assert twin.receive(line) == b""
    assert twin.receive(b"?Pattern\n") == b"#0X" + b"0" * 64 + b"\n"


def test_a_pipelined_command_is_lost(twin):
    assert twin.receive(SET + b"\n?Pattern\n") == b"#OK\n"


def test_a_reset_clears_the_pattern_prints_the_banner_and_leaves_it_deaf_for_a_while(twin, clock):
    twin.receive(SET + b"\n")
    banner = twin.receive(b"!Reset\n")
    assert len(banner) == 95 and banner.endswith(b"Row count: 16\nColumn count: 16\n\n#READY!\n")
    clock.sleep(0.5)
    assert twin.receive(SET + b"\n") == b""
    clock.sleep(0.1)
    assert twin.receive(b"?Pattern\n") == b"#0X" + b"0" * 64 + b"\n"
