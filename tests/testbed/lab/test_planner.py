"""The planner's model against closed forms and draws, and its choices against the simulated bench."""

import numpy as np
import pytest

from controller.groups import block_groups
from controller.states import ideal_table
from testbed.lab.planning.model import ageing_db, independent_focus, measured_focus, table_efficiency
from testbed.lab.planning.planner import Planner
from tests.controller.signals import gaussian
from tests.testbed.experiments.loop.benches import STILL
from tests.testbed.opened import opened

LARGE = STILL.changed({"topology": "link", "surface.rows": 16, "surface.columns": 16, "loop.deadline_ms": 400})


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_rounding_to_states_keeps_the_textbook_share(bits):
    assert table_efficiency(0.7 * ideal_table(bits)) == pytest.approx(np.sinc(2.0**-bits) ** 2, rel=1e-3)


def test_focus_is_the_groups_in_rich_scattering_and_the_elements_where_neighbours_agree():
    rng, groups = np.random.default_rng(0), block_groups((8, 8), np.zeros(64, bool), 16)
    drawn = np.mean([measured_focus(gaussian(rng, 1, 65), groups) for _ in range(300)])
    assert drawn == pytest.approx(independent_focus(16), rel=0.05)
    assert measured_focus(np.ones((4, 65)), groups) == pytest.approx(64)


def test_holding_an_estimate_loses_what_drawn_channels_do_and_predicting_loses_less():
    rng, decay, period_s = np.random.default_rng(0), 100.0, 0.03
    times_s = period_s * np.append(0, np.linspace(0.55, 1.45, 10))
    values, vectors = np.linalg.eigh(np.exp(-decay * np.subtract.outer(times_s, times_s) ** 2))
    gains = vectors * np.sqrt(values.clip(0)) @ gaussian(rng, len(times_s), 100_000)
    focused = np.abs(gains @ np.exp(-1j * np.angle(gains[0]))) ** 2
    assert ageing_db(period_s, decay, False) == pytest.approx(
        np.mean(10 * np.log10(focused[0] / focused[1:])), rel=0.05
    )
    assert 0 < ageing_db(period_s, decay, True) < 0.6 * ageing_db(period_s, decay, False)


@pytest.mark.parametrize("changes", [{}, {"loop.sounding": "stepped", "surface.rows": 2, "surface.columns": 2}])
def test_a_plan_takes_as_long_as_it_says(changes):
    with opened(STILL.changed(changes)) as (_, parts, _):
        parts.sounder.sound()
        times_s = {}
        sounding = parts.sounder.sound(lambda stage: times_s.setdefault(stage, parts.clock.now_s()))
        parts.acquirer.push(np.ones((2, len(sounding.plan.groups)), int))
        assert parts.clock.now_s() - times_s["prepare"] == pytest.approx(sounding.plan.cycle_s, rel=0.15)


def test_in_the_same_motion_a_room_whose_neighbours_agree_gets_fewer_groups():
    with opened(LARGE) as (_, parts, _):
        counts = []
        for links in (gaussian(np.random.default_rng(0), 1, 1, 257), np.ones((1, 1, 257))):
            planner = Planner(parts.settings, parts.acquirer.board, parts.costs, 30.0)
            planner.surveyed(links)
            planner.succeeded(planner.cycle_s, 30.0, np.log(4) / 0.3**2)
            counts.append(planner.plan.count)
    assert counts[0] == 256
    assert counts[1] <= 32
