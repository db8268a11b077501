"""Probes on the firmware under simavr, and on its virtual twin."""

import math
from contextlib import closing

import numpy as np
import pytest

from firmware_iface import frames
from firmware_iface.board import BoardError
from firmware_iface.driver import Geometry
from firmware_iface.frames import Command
from firmware_iface.rislink import RislinkBoard
from tests.firmware_iface import benches

LAB = Geometry(8, 8, 2)


def sparse_toggles(geometry, count, most):
    """A reference, and then probes of 1 to `most` elements."""
    rng, toggles = np.random.default_rng(0), np.zeros((count, geometry.elements), int)
    for row in toggles[1:]:
        chosen = rng.choice(geometry.elements, rng.integers(1, most + 1), replace=False)
        row[chosen] = rng.integers(1, 2**geometry.bits, len(chosen))
    return toggles


@pytest.mark.parametrize("kind", ["firmware", "twin"])
@pytest.mark.parametrize(("geometry", "most"), [(LAB, 1), (LAB, 5), (Geometry(3, 5, 3), 3)], ids=str)
def test_probes_repeat_around_the_shown_pattern_at_the_shortest_dwell(start, stack, kind, geometry, most):
    bench = start(kind, geometry)
    board = stack.enter_context(closing(RislinkBoard(bench.link(), geometry).connect()))
    toggles = sparse_toggles(geometry, 90, most)
    dwell_s = board.min_probe_dwell_s(toggles)
    for pattern in np.random.default_rng(1).integers(2**geometry.bits, size=(2, geometry.elements)):
        board.show(pattern)
        board.probe(toggles, dwell_s)
        played = bench.played(200)
        np.testing.assert_array_equal(played.patterns, pattern ^ np.resize(toggles, played.patterns.shape))
        np.testing.assert_allclose(played.dwells_s, dwell_s, atol=3.5 / benches.CPU_HZ, rtol=0)
    np.testing.assert_array_equal(board.read(), pattern)
    np.testing.assert_array_equal(bench.shown, pattern)


def test_the_twin_has_the_firmwares_limits_and_is_no_quicker(start, stack):
    found = {}
    for kind in ("firmware", "twin"):
        bench = start(kind, LAB)
        board = stack.enter_context(closing(RislinkBoard(bench.link(), LAB).connect()))
        toggles = sparse_toggles(LAB, 160, 1)
        dwell_s = board.min_probe_dwell_s(toggles)
        board.probe(toggles, dwell_s)
        busy_s = bench.busy_s(lambda b=board, t=toggles, d=dwell_s: b.probe(t, d))
        room, _ = board._probe_limits()
        for command, payload in [
            (Command.LIST, room.to_bytes(2, "little") + bytes(2)),
            (Command.LIST, bytes(3)),
            (Command.PROBE, frames.PROBE_REQUEST.pack(0, 9999)),
            (Command.PROBE, frames.PROBE_REQUEST.pack(room + 1, 9999)),
            (Command.PROBE, frames.PROBE_REQUEST.pack(room, 99999)),  # its last probe has no end
            (Command.PROBE, frames.PROBE_REQUEST.pack(board._entries, round(dwell_s * benches.CPU_HZ) - 1)),
        ]:
            with pytest.raises(BoardError, match="status 0x83"):
                board._exchange(command, payload)
        assert board.min_probe_dwell_s(np.full((6, 64), 3)) == math.inf
        found[kind] = room, dwell_s, busy_s
    assert found["firmware"][:2] == found["twin"][:2]
    assert found["firmware"][2] <= found["twin"][2] < 1.6 * found["firmware"][2]


def test_older_firmware_says_at_once_that_it_has_no_probes(start, stack):
    bench = start("twin", LAB)
    bench.twin.has_probes = False
    board = stack.enter_context(closing(RislinkBoard(bench.link(), LAB).connect()))
    start_s = bench.clock.now_s()
    assert board.min_probe_dwell_s(sparse_toggles(LAB, 9, 1)) == math.inf
    assert bench.clock.now_s() - start_s < 0.01
