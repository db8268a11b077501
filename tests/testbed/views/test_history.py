import numpy as np
import pytest

from testbed.records.schema import Line, describe_run
from testbed.views import history as module
from testbed.views.history import History, Thinned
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
    lines = [{"cycle": k, "time_s": k, "status": "late" if t > 1 else "ok", "cycle_s": t} for k, t in enumerate(times)]
    overview = history_of(lines).series()
    whole, parts = overview["whole"], np.split(times, range(width, count, width))
    assert whole["cycles_per_point"] == width
    assert whole["marks"]["late"] == [(part > 1).sum() for part in parts]
    for kind, function in {"mean": np.mean, "least": np.min, "greatest": np.max}.items():
        if width > 1 or kind == "mean":
            assert whole["figures"]["cycle_s"][kind] == pytest.approx([function(part) for part in parts])
    assert overview["recent"]["figures"]["cycle_s"]["mean"] == times[-module.RECENT_CYCLES :].tolist()


def test_curves_keep_apart_what_was_measured_inferred_not_counted_or_missing():
    changes = [{}, {"verified_by": "sounding"}, {"doubtful": True}, {"status": "held"}, {"sum_bits_measured": None}]
    figures = history_of(made_up.cycle(0).line | change for change in changes).series()["whole"]["figures"]
    drawn = {name: [y is not None for y in figures[name]["mean"]] for name in ("measured", "inferred", "not_counted")}
    assert drawn == {"measured": [1, 0, 0, 0, 0], "inferred": [0, 1, 0, 0, 0], "not_counted": [0, 0, 1, 1, 0]}


@pytest.mark.parametrize(("count", "kept"), [(5, range(5)), (6, range(0, 6, 2)), (70, range(0, 70, 16))])
def test_thinning_keeps_all_that_fit_or_an_even_spread(count, kept):
    thinned = Thinned(5)
    for number in range(count):
        thinned.add(number)
    assert thinned.lines == list(kept)


def snapshot_of(line):
    history = history_of([line])
    return page_data(history, history.tally.summary(), [Line(**line)])["shown"][0]


@pytest.mark.parametrize("fault", [{"states": [[0] * 6, [4] * 6]}, {"states": [[0], [0]]}, {"matching": [0, 1, 2, 9]}])
def test_an_answer_that_does_not_fit_the_surface_is_not_drawn(fault):
    assert {"states", "matching"} & set(snapshot_of(made_up.cycle(0).line | fault)) == set()


def test_the_second_hop_follows_the_matching_and_adds_what_is_overheard():
    snr_db = {"relay": [1, 2, 3, None], "forward": [0, 10, 20, 30], "overheard": [10, 0, 0, 0]}
    first_db, second_db = snapshot_of(made_up.cycle(0).line | {"matching": [1, 2, 3, 0], "snr_db": snr_db})["hops_db"]
    assert second_db == pytest.approx(10 * np.log10([20, 101, 1001, 2]), abs=0.006)
    np.testing.assert_equal(first_db, [1, 2, 3, np.nan])
