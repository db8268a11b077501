"""The link's two choices, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest

from controller.modem import MCS
from sim.clock import SimClock
from testbed.experiments.link.pacing import GAP, LONGEST_S, Conditions, Way, best_pace
from testbed.experiments.link.rate_control import RateControl


def test_a_still_room_is_sounded_as_seldom_as_is_allowed():
    pace = best_pace(Way(0, 0.05, 0.04, 0.01), Conditions(300, 0, 10, 0, decay=0))
    assert pace.period_s == LONGEST_S
    assert pace.bits == pytest.approx(np.log2(1 + 300 / GAP) * (1 - 0.04 / LONGEST_S))


@pytest.mark.parametrize("decay", [0.3, 1.0, 3.0])
def test_the_period_balances_the_pause_against_the_ageing(decay):
    """At a high SNR, B bits lose B c / T to the pause and 2 decay T^2 / (3 ln 2) to ageing."""
    pace = best_pace(Way(0, 0.01, 0.005, 0.0), Conditions(2e4, 0, 0, 0, decay))
    best_s = (np.log2(1e4) * 0.005 * 3 * np.log(2) / (4 * decay)) ** (1 / 3)
    assert pace.period_s == pytest.approx(best_s, rel=0.15)


def delivered_bits(sinrs_db):
    """Each frame's scheme is chosen six frames before it is heard."""
    clock = SimClock(charge_host=False)
    control, on_their_way, bits = RateControl(["hop"], clock), [], []
    for sinr_db in sinrs_db:
        on_their_way.append(control.choose(["hop"]))
        if len(on_their_way) > 6:
            mcs, forecasts = on_their_way.pop(0)
            sinr, arrives = np.full(48, 10 ** (sinr_db / 10)), sinr_db >= mcs.sinr_db
            frame = SimpleNamespace(
                payload=b"" if arrives else None, mcs=mcs, sinr=sinr, snr=sinr, damaged_share=0, symbols=np.zeros(70)
            )
            control.learn("hop", frame, forecasts["hop"])
            bits.append(mcs.bits * arrives)
        clock.sleep(3e-3)
    return np.mean(bits[100:])


@pytest.mark.parametrize(("swing_db", "share"), [(0, 0.999), (6, 0.8)])
def test_the_scheme_nearly_matches_one_that_is_chosen_in_hindsight(swing_db, share):
    sinrs_db = 17.5 + swing_db * np.sin(np.arange(600) / 12)
    hindsight = np.mean([max(mcs.bits for mcs in MCS if mcs.sinr_db <= sinr_db) for sinr_db in sinrs_db[106:]])
    assert share * hindsight <= delivered_bits(sinrs_db) <= 1.0001 * hindsight
