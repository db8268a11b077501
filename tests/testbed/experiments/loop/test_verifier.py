"""The verifier and the rollback alone, on one element whose SNR is known, and then against a board that lies."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from testbed import Bench, run_cycles
from testbed.devices.surface import load_surface
from testbed.experiments.loop.answer import Answer, infer_outcome, outcome_of
from testbed.experiments.loop.rollback import keep_better, may_roll_back
from testbed.experiments.loop.verify import Verifier
from testbed.experiments.run import open_loop
from testbed.lab.reading import Reading
from testbed.lab.settings import settings_of
from testbed.records.cycle import TIMED_STAGES, Cause, Cycle
from tests.testbed.experiments.loop.benches import STILL, db

BENCH = Bench().changed({"topology": "link"})
SETTINGS = settings_of(BENCH, load_surface(BENCH.surface, 2.4e9))
N, GROUPS = 48, np.zeros(1, int)


def answer(state=0):
    return Answer(np.full((1, 1), state), np.arange(N), None, GROUPS, np.ones((1, 1)), np.full((1, N), 1000.0), 0.0)


def sounding(snr_db=30.0, time_s=0.0, variance=0.0, groups=GROUPS):
    (link,) = SETTINGS.links
    estimate = SimpleNamespace(links=np.tile([10 ** (snr_db / 20), 0], (N, 1)), variance=variance)
    plan = SimpleNamespace(groups=groups)
    return SimpleNamespace(plan=plan, estimates={link: estimate}, times_s={link: time_s}, doubt=None, reading=None)


def outcome(snr_db=30.0, of=None, **flags):
    reading = Reading({"link": np.full(N, snr_db)}, None, **{"clipped": False, "times_s": (0.0,)} | flags)
    return outcome_of(of or answer(), reading, SETTINGS)


def cycle(number):
    return Cycle(number, 0.0, dict.fromkeys(TIMED_STAGES, 0.0), 1.0, "fast", 1, "sweep")


def verified(count, heard=lambda number: outcome(), sounded=lambda number: sounding(), decay=None):
    """Drives a verifier as the loop does. Returns its cycles, and how many had come out after each."""
    verifier, out = Verifier(SETTINGS, "pilots", lambda cycle: cycle), []
    for number in range(count):
        verifier.sounded(sounded(number), decay)
        verifier.pushed(cycle(number), answer())
        if verifier.wants_measurement or number == count - 1:
            verifier.measured(cycle(number), heard(number))
        out.append(len(verifier.finished))
    verifier.stopped("the end")
    assert [one.number for one in verifier.finished] == list(range(count))
    return list(verifier.finished), out


def numbers(cycles, wanted):
    return [one.number for one in cycles if wanted(one)]


def test_what_is_inferred_is_the_estimates_snr_less_its_error():
    inferred = infer_outcome(answer(), sounding(20.0, variance=37.0), SETTINGS)
    assert inferred.value == pytest.approx(N * 6)
    assert infer_outcome(answer(), sounding(groups=np.ones(1, int)), SETTINGS) is None


def test_one_cycle_in_nine_is_measured_and_the_others_wait_for_it():
    cycles, out = verified(21)
    assert numbers(cycles, lambda one: one.snr_origin == "measured") == [0, 9, 18, 20]
    assert out == [1] * 9 + [10] * 9 + [19, 19, 21]
    assert not numbers(cycles, lambda one: one.causes)


@pytest.mark.parametrize("count", [19, 30])
def test_a_measurement_far_under_the_soundings_makes_the_cycles_since_the_last_doubtful(count):
    cycles, _ = verified(count, heard=lambda number: outcome(30.0 if number < 12 else 26.0))
    assert numbers(cycles, lambda one: one.doubtful) == list(range(10, 18))
    assert {one.snr_origin for one in cycles[18:]} == {"measured"}


def test_a_fade_that_the_next_sounding_shows_too_is_no_lie():
    def level_db(number):
        return 30.0 if number < 9 else 20.0

    cycles, _ = verified(14, lambda number: outcome(level_db(number)), lambda number: sounding(level_db(number - 1)))
    assert not numbers(cycles, lambda one: one.doubtful)


@pytest.mark.parametrize(("decay", "doubtful"), [(None, 8), (1.0, 0)])
def test_what_motion_explains_is_no_lie(decay, doubtful):
    heard, sounded = lambda number: outcome(30.0 if number < 9 else 26.0), lambda number: sounding(time_s=1.0)
    assert sum(one.doubtful for one in verified(12, heard, sounded, decay)[0]) == doubtful


@pytest.mark.parametrize(("later_db", "doubtful"), [(30.0, 0), (20.0, 8)])
def test_a_jammed_measurement_decides_nothing_and_is_taken_again(later_db, doubtful):
    cycles, _ = verified(13, lambda number: outcome({0: 30.0, 9: 0.0}.get(number, later_db), jammed=number == 9))
    assert (cycles[9].causes, cycles[10].snr_origin) == ((Cause.JAMMED,), "measured")
    assert sum(one.doubtful for one in cycles) == doubtful


def test_cycles_are_not_held_back_for_ever_when_no_measurement_is_good():
    _, out = verified(40, lambda number: outcome(jammed=number > 0))
    assert max(number + 1 - count for number, count in enumerate(out)) <= 17


@pytest.mark.parametrize(
    ("new_db", "again_db", "pushes"), [(28.5, 30, []), (25, 30, ["old"]), (25, 25.5, ["old", "new"])]
)
def test_an_answer_is_taken_back_only_if_the_old_one_is_still_better(new_db, again_db, pushes):
    answers, pushed = {"old": answer(), "new": answer(1)}, []

    def try_again(one):
        pushed.append(one)
        return outcome(again_db if one is answers["old"] else new_db, one)

    kept = keep_better(outcome(new_db, answers["new"]), outcome(30, answers["old"]), SETTINGS, try_again)
    assert pushed == [answers[name] for name in pushes]
    assert kept.answer is answers[["new", *pushes][-1]]


def test_a_users_method_is_not_judged_by_a_rate_that_it_may_not_seek():
    def rolls_back(changes):
        return may_roll_back(replace(SETTINGS, solver=BENCH.changed(changes).solver))

    assert rolls_back({})
    assert not rolls_back({"solver.method": "mine:phases"})
    assert rolls_back({"solver.method": "mine:phases", "solver.objective": "null"})


@pytest.mark.parametrize("lie", ["zeros", "stuck-slot", "swapped-slots"])
def test_a_board_that_lies_is_found_within_ten_cycles_and_no_wrong_snr_is_trusted(lie):
    bench, notices = STILL.changed({"faults.board_lie": lie, "faults.board_honest_loads": 4}), []
    with open_loop(bench, cycles=14, charge_host=False, notify=notices.append) as loop:
        cycles = list(loop)
    wrong = numbers(cycles, lambda one: db(one.sum_bits_measured - one.truth.applied) > 3)
    assert wrong
    assert wrong == list(range(wrong[0], 9))
    assert numbers(cycles, lambda one: one.doubtful) == list(range(1, 9))
    assert {one.snr_origin for one in cycles[9:]} == {"measured"}
    assert cycles[-1].shortfall == "board"
    assert sum("latches" in notice for notice in notices) == 1


def test_the_truth_gives_what_a_receiver_at_a_low_gain_really_hears():
    (line,) = run_cycles(STILL.changed({"radios.relay.rx_gain_db": 20}), 1, charge_host=False)
    assert db(line["truth"]["applied"] - line["sum_bits_measured"]) > 6
    assert abs(db(line["truth"]["received"] - line["sum_bits_measured"])) < 0.5
