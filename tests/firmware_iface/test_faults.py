"""Pushes over a line that drops, flips, doubles and delays bytes, to a board that reboots."""

from collections import Counter
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from firmware_iface.board import BoardError
from firmware_iface.driver import PATIENCE_S, Geometry
from firmware_iface.open_source_ris import OpenSourceRis
from firmware_iface.rislink import RislinkBoard
from sim.boards.line import Faults
from sim.boards.open_source_ris import OpenSourceRisTwin
from sim.boards.rislink import RislinkTwin
from tests.firmware_iface.benches import virtual

KINDS = {
    "rislink": (RislinkBoard, RislinkTwin, Geometry(8, 8, 2), 500_000),
    "open-source-ris": (OpenSourceRis, OpenSourceRisTwin, Geometry(16, 16, 1), 115_200),
}


def push_through_faults(kind, pushes, chance, checked=True):
    """Counts outcomes. A pattern must be there when the call returns, and still once every delayed byte has come."""
    driver, twin, geometry, baud = KINDS[kind]
    rng, outcomes = np.random.default_rng(0), Counter()
    with virtual(partial(twin, geometry), baud) as bench, closing(driver(bench.link(), geometry).connect()) as board:
        bench.line.faults = Faults(rng, drop=chance, flip=chance, double=chance, delay=chance, reboot=5 * chance)
        for push in range(pushes):
            slot = push % 2
            if slot == 0:
                slots = rng.integers(2**geometry.bits, size=(2, geometry.elements))
            start_s = bench.clock.now_s()
            try:
                if not checked:
                    board.show(slots[slot])
                elif slot:
                    board.select(slot)
                else:
                    board.load(slots)
            except BoardError:
                outcomes["refused"] += 1
                continue
            finally:
                elapsed_s = bench.clock.now_s() - start_s
                assert elapsed_s < 2 * PATIENCE_S
            right = (bench.shown == slots[slot]).all()
            while bench.line.to_board:
                bench.clock.sleep(bench.line.to_board[0][0] - bench.clock.now_s())
                bench.line.deliver()
            right &= (bench.shown == slots[slot]).all()
            outcomes["wrong" if not right else "recovered" if elapsed_s > 0.02 else "clean"] += 1
            del bench.latches[:-1]
    print(kind, dict(outcomes))
    return outcomes


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_no_push_of_ten_thousand_is_reported_done_while_the_board_holds_another_pattern(kind):
    outcomes = push_through_faults(kind, 10_000, 5e-4)
    assert outcomes["wrong"] == 0
    assert outcomes["recovered"] > 500
    assert outcomes["refused"] < 20


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_line_too_bad_to_use_gives_errors_and_still_no_wrong_pattern(kind):
    outcomes = push_through_faults(kind, 200, 5e-3)
    assert outcomes["wrong"] == 0
    assert outcomes["refused"] > 0
    assert outcomes["recovered"] > 20


def test_without_reading_back_the_same_faults_do_leave_wrong_patterns():
    assert push_through_faults("open-source-ris", 1000, 5e-4, checked=False)["wrong"] > 0
