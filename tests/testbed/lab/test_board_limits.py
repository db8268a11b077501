"""The lab keeps within what a board's HELLO says."""

import pytest

from controller import solve
from sim.boards import rislink
from tests.testbed.experiments.loop.benches import STILL
from tests.testbed.opened import opened

FAINT = STILL.changed({"surface.rows": 4, "surface.columns": 4, "scene.noise_dbm": -112, "topology": "link"})


def with_longest_dwell(monkeypatch, dwell_s):
    limits = rislink.limits
    ticks = round(dwell_s * rislink.CPU_HZ)
    monkeypatch.setattr(rislink, "limits", lambda geometry: limits(geometry)._replace(max_dwell_ticks=ticks))


def test_no_dwell_is_longer_than_the_board_can_time(monkeypatch):
    with opened(FAINT) as (lab, parts, _):
        assert parts.sounder.planner.finest().dwell_s > 100e-6
    with_longest_dwell(monkeypatch, 100e-6)
    with opened(FAINT) as (lab, parts, _):
        assert 50e-6 < parts.sounder.planner.finest().dwell_s <= 100e-6
        assert solve(lab.sound(), state_table=lab.state_table).sum_bits > 0


@pytest.mark.parametrize(("settle_ms", "sounding"), [(0, "sweep"), (0.2, "stepped")])
def test_a_board_whose_longest_dwell_leaves_no_pilots_is_stepped(monkeypatch, settle_ms, sounding):
    with_longest_dwell(monkeypatch, 100e-6)
    with opened(FAINT.changed({"surface.settle_ms": settle_ms})) as (_, parts, _):
        assert parts.sounder.planner.plan.sounding == sounding
