import numpy as np
import pytest

from testbed.records.schema import Line, describe_run
from testbed.views import history as module
from testbed.views.history import History
from testbed.views.page import page_data
from tests.testbed.records import made_up

RUN = describe_run(made_up.bench())


def history_of(lines):
    history = History(RUN)
    for line in lines:
        history.add(Line(**line))
    return history


@pytest.mark.parametrize(("count", "width"), [(1, 1), (10, 1), (11, 2), (20, 2), (21, 4), (777, 128)])
def test_points_are_the_means_and_extremes_of_their_cycles(monkeypatch, count, width):
    monkeypatch.setattr(module, "MAX_POINTS", 10)
    times = np.random.default_rng(count).exponential(size=count)
    lines = [
        {"cycle": k, "time_s": k, "status": "late" if t > 1 else "ok", "cycle_s": t, "note": f"note {k % 50}"}
        for k, t in enumerate(times)
    ]
    overview = history_of(lines).overview()
    whole, parts = overview["whole"], np.split(times, range(width, count, width))
    assert whole["cycles_per_point"] == width
    assert whole["statuses"]["late"] == [(part > 1).sum() for part in parts]
    for kind, function in {"mean": np.mean, "least": np.min, "greatest": np.max}.items():
        assert overview["totals"]["cycle_s"][kind] == pytest.approx(function(times))
        if width > 1 or kind == "mean":
            assert whole["figures"]["cycle_s"][kind] == pytest.approx([function(part) for part in parts])
    assert overview["recent"]["figures"]["cycle_s"]["mean"] == times[-module.RECENT_CYCLES :].tolist()
    assert len(overview["notes"]) == min(count, module.MAX_NOTES)


def test_failed_cycles_are_gaps_and_not_zeros():
    overview = history_of(made_up.cycle(number).line for number in range(14)).overview()
    assert overview["statuses"] == {"ok": 12, "failed": 2}
    assert overview["whole"]["figures"]["sum_bits_measured"]["mean"][6] is None
    assert overview["totals"]["gain_db"]["mean"] == pytest.approx(3.0103, abs=1e-4)  # one bit on each subcarrier
    assert overview["notes"] == [{"text": "no pilots", "first_cycle": 6, "count": 2}]


def test_examples_span_the_run_and_end_with_the_last_answer():
    history = history_of(made_up.cycle(number).line for number in range(70))
    numbers = [line.cycle for line in history.examples(5)]
    assert (len(numbers), numbers[0], numbers[-1]) == (5, 0, 68)


@pytest.mark.parametrize("fault", [{"states": [[0] * 6, [4] * 6]}, {"states": [[0], [0]]}, {"matching": [0, 1, 2, 9]}])
def test_an_answer_that_does_not_fit_the_surface_is_not_drawn(fault):
    assert history_of([made_up.cycle(0).line | fault]).examples(5) == []


def test_the_second_hop_follows_the_matching_and_adds_what_is_overheard():
    snr_db = {"relay": [1, 2, 3, None], "forward": [0, 10, 20, 30], "overheard": [10, 0, 0, 0]}
    history = history_of([made_up.cycle(0).line | {"matching": [1, 2, 3, 0], "snr_db": snr_db}])
    [shown] = page_data(history, history.latest())["shown"]
    assert shown["second_hop_db"] == pytest.approx(10 * np.log10([20, 101, 1001, 2]), abs=0.006)
    np.testing.assert_equal(shown["first_hop_db"], [1, 2, 3, np.nan])


def test_means_over_time_weigh_each_period_and_leave_out_a_stand_ins_answer():
    def line(cycle, period_s, lost_bits, stand_in=None):
        truth = {"perfect_csi_mean": 10, "applied_mean": 10 - lost_bits}
        times = {"time_s": cycle, "period_s": period_s, "pushed_share": period_s / 10}
        return {"cycle": cycle, "status": "ok", "truth": truth, "stand_in": stand_in, **times}

    totals = history_of([line(0, 1, 4), line(1, 3, 8, "fast"), line(2, 4, 1)]).overview()["totals"]
    assert totals["mean_loss_db"]["mean"] == pytest.approx(3.0103 * (1 * 4 + 3 * 8) / 4 / RUN.subcarriers)
    assert totals["stand_in.truth.applied_mean"]["mean"] == 9
    assert totals["pushed_share"]["mean"] == pytest.approx((0.1 + 3 * 0.3 + 4 * 0.4) / 8)
    assert totals["period_s"]["mean"] == pytest.approx(8 / 3)
