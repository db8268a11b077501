"""The totals of a run, against sums that are written out by hand."""

import numpy as np
import pytest

from testbed.bench.presets import preset
from testbed.records import summary as module
from testbed.records.schema import Header, Line, bench_values, describe_run
from testbed.records.summary import Tally
from testbed.views.summary import text
from tests.testbed.records import made_up

RUN = describe_run(made_up.bench())
BPS_PER_BIT = made_up.SPACING_HZ / 2
DB_PER_BIT = 3.0103 / made_up.SUBCARRIERS


def summary_of(lines, run=RUN):
    tally = Tally(run)
    for number, line in enumerate(lines):
        tally.add(Line(**{"cycle": number, "time_s": number, "status": "ok"} | line))
    return tally.summary()


def bits(measured, baseline=None, **more):
    return {"sum_bits_measured": measured, "sum_bits_baseline": baseline, **more}


def test_only_trusted_new_answers_count_and_each_is_set_against_its_own_baseline():
    summary = summary_of(
        [
            bits(10, 6),
            bits(20, 12, verified_by="sounding"),
            bits(90, status="held"),
            bits(90, 1, stand_in="fast"),
            bits(90, 1, causes=["jammed"], jammed=True),
            bits(90, 1, note="the measurement clipped; lower rx_gain_db or tx_gain_db"),  # as older records say it
            bits(90, 1, doubtful=True),
            bits(90, 1, doubtful=True),
            {"status": "failed"},
            bits(90, 1, doubtful=True),
        ]
    )
    assert (summary.value, summary.gain_db) == pytest.approx((15 * BPS_PER_BIT, 6 * DB_PER_BIT), rel=1e-4)
    assert summary.all_cycles_value == pytest.approx((30 + 7 * 90) / 9 * BPS_PER_BIT)
    assert summary.outcomes == {"counted": 2, "held": 1, "stand-in": 1, "untrusted": 2, "doubtful": 3, "failed": 1}
    for words in ("in 2 of 10 cycles", "in 1 cycle, and inferred from other patterns in 1", "cycles 6 to 7, 9"):
        assert words in text(summary)


def test_a_cycle_that_a_device_cut_short_has_no_time_and_a_rejected_one_has():
    cut = {"status": "failed", "cycle_s": 0.0, "stage_s": {"sound": 0.0, "lost": 1.0}}
    held = {"status": "held", "cycle_s": 0.2, "stage_s": {"sound": 0.2}, "late": True}
    summary = summary_of([{"cycle_s": 0.04, "stage_s": {"sound": 0.04}}, held, cut, cut])
    assert (summary.cycle_s, summary.stage_s["sound"], summary.misses) == pytest.approx((0.12, 0.12, 1))
    assert (summary.failed_in_a_row, summary_of([cut]).cycle_s) == (2, None)


def test_means_over_time_weigh_each_period_and_leave_out_a_stand_ins_answer():
    def line(period_s, lost_bits, stand_in=None):
        truth = {"perfect_csi_mean": 10, "applied_mean": 10 - lost_bits}
        return bits(5, truth=truth, stand_in=stand_in, period_s=period_s, pushed_share=period_s / 10)

    summary = summary_of([line(1, 4), line(3, 8, "fast"), line(4, 1), {"status": "failed", "stage_s": {"lost": 2}}])
    assert summary.mean_loss_db == pytest.approx(DB_PER_BIT * (1 * 4 + 3 * 8) / 4, rel=1e-4)
    assert summary.pushed_share == pytest.approx((0.1 + 3 * 0.3 + 4 * 0.4) / 8)
    assert summary.value_share == pytest.approx((0.1 + 4 * 0.4) / 10)
    assert summary.period_s == pytest.approx(8 / 3)


def test_the_delivered_rate_is_all_the_bits_over_all_the_time():
    lines = [made_up.data_line(number) for number in range(50)]
    summary = summary_of(lines)
    delivered_bps = sum(line["delivered_bits"] for line in lines) / 1.5
    bound_bps = BPS_PER_BIT * np.mean([line["sum_bits_measured"] for line in lines if line["states"]])
    latencies_ms = np.concatenate([line["data"]["latencies_ms"] for line in lines])
    assert (summary.delivered_bps, summary.share_of_bound) == pytest.approx((delivered_bps, delivered_bps / bound_bps))
    quantiles = np.quantile(latencies_ms, [0.5, 0.99], method="inverted_cdf")
    assert [summary.latency_median_ms, summary.latency_p99_ms] == quantiles.tolist()
    assert (summary.data["frames"], summary.data["datagrams_dropped"], summary.data["underflows"]) == (430, 7, 1)
    assert text(summary).startswith(f"Delivered   {delivered_bps / 1e3:.1f} kbit/s")


def test_a_sample_of_latencies_stands_for_all_its_cycles_datagrams():
    busy, idle = ({"elapsed_s": 1, "datagrams": count, "latencies_ms": [ms] * 2} for count, ms in ((900, 80), (2, 5)))
    assert summary_of([{"data": busy}, {"data": idle}, {"data": idle}]).latency_median_ms == 80


def test_a_payloads_losses_come_first():
    payload = {"frames": 48, "frame_errors": 48, "goodput_bps": 0, "destination": {"bits": 100, "bit_errors": 7}}
    assert text(summary_of([bits(9, 1, payload=payload)] * 2)).startswith("Payload     96 of 96 frames lost, 14 of 200")


@pytest.mark.parametrize(("name", "unit"), [("power-meter", "dB"), ("spectrum-analyser", "dB"), ("analyser", "bit/s")])
def test_one_power_gives_no_rate_also_in_an_older_record(name, unit):
    bench = preset(name)
    older = describe_run(bench).model_dump(exclude={"one_power"})
    header = Header(format="", version=2, run=older, seed=0, iq=False, versions={}, bench=bench_values(bench))
    summary = summary_of([bits(48 * np.log2(101), verified_by="instrument")], header.run)
    assert summary.unit == unit and ("bit/s" in text(summary)) == (unit == "bit/s")
    assert unit != "dB" or summary.value == pytest.approx(20)


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        ("secrecy", "Secrecy bound 375.0 kbit/s, +7.5 dB per subcarrier over"),
        ("null", "Null        12.0 dB, +10.0 dB over"),
        ("mine:worth", "Objective   12, mine:worth; random patterns give 2"),
    ],
)
def test_each_objective_speaks_in_its_own_unit(objective, words):
    run = RUN.model_copy(update={"objective": objective})
    assert text(summary_of([bits(99, 98, value_measured=12, value_baseline=2)], run)).startswith(words)


def test_notes_that_differ_in_numbers_are_one_reason_and_none_is_dropped_in_silence(monkeypatch):
    monkeypatch.setattr(module, "MOST_LISTED", 2)
    notes = ["relay link: 80% lost", "away", "forward link: 9% lost; relay link: 7.5% lost", "third", "fourth"]
    summary = summary_of([{"note": note} for note in notes])
    assert [(reason.note, reason.cycles) for reason in summary.reasons] == [(notes[0], 2), ("away", 1)]
    assert "2 cycles with other notes" in text(summary)


@pytest.mark.parametrize(("host_s", "words"), [(0.0, "not charged"), (0.01, "computing measured")])
def test_an_older_record_shows_by_its_lines_whether_computing_was_charged(host_s, words):
    assert words in text(summary_of([{"host_s": host_s}], RUN.model_copy(update={"charges_computing": None})))
