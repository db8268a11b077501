"""What lowers or spoils a reading is cured, flagged, or named in a warning."""

import numpy as np
import pytest

from controller.rate import db_per_subcarrier
from testbed.experiments.calibrate.powers import reader
from testbed.experiments.loop.loop import Loop
from testbed.experiments.loop.solving import Solver
from testbed.experiments.loop.stages import stages_of
from testbed.experiments.run import open_loop
from testbed.experiments.scan.codebooks import Codebook
from testbed.experiments.scan.scan import scan
from testbed.experiments.scorer import Scorer
from testbed.lab.acquire.meter import Measurement
from testbed.lab.opening import open_parts
from tests.testbed.experiments.loop.benches import STILL
from tests.testbed.lab.gear import BENCH, Gear
from tests.testbed.opened import opened

LINK = STILL.changed({"topology": "link"})
ROOM = LINK.changed({"scene.preset": "room"})


@pytest.mark.parametrize(
    "faults",
    [
        {"faults.settle_us": 3000},
        {"faults.burst_duty": 0.9, "faults.burst_db": 5},
        {"faults.burst_duty": 0.9},
        {"faults.board_clock_error": 0.04},
    ],
)
def test_a_scan_is_right_wherever_it_raises_no_flag(faults):
    patterns = np.random.default_rng(0).integers(4, size=(40, 64))
    with opened(LINK) as (_, parts, rig):
        links = Scorer(rig.world, parts.settings).true_links(0)[0]
        true_db = 10 * np.log10(
            np.mean(abs(rig.world.panel.reflect(patterns) @ links[:, :-1].T + links[:, -1]) ** 2, 1)
        )
    lines = [
        line for line in scan(LINK.changed(faults), Codebook(patterns, "random"), charge_host=False) if line.trusted
    ]
    assert len(lines) > 20
    assert max(abs(line.mean_snr_db("link") - true_db[line.pattern]) for line in lines) < 1


def told(bench, cycles=3):
    said = []
    with open_loop(bench, cycles=cycles, charge_host=False, notify=said.append) as loop:
        lines = [cycle.line for cycle in loop]
    return [text for text in said if text.startswith("Warning")], lines


@pytest.mark.parametrize(
    ("bench", "words"),
    [
        (LINK, None),
        (ROOM.changed({"radios.source.tx_gain_db": 0}), "fills its ADC"),
        (LINK.changed({"radios.destination.rx_gain_db": 20}), "raise radios.destination.rx_gain_db"),
        (LINK.changed({"faults.tones": [[5e5, 30]]}), "steady tone near 2400.5 MHz"),
        (LINK.changed({"faults.oscillators_ppm": [60, -60]}), "120 ppm apart"),
    ],
)
def test_each_limit_gets_its_own_warning_and_no_other(bench, words):
    warnings, _ = told(bench)
    assert [words in warning for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize(("groups", "words"), [(None, "a sweep of only 16 groups"), (128, "lower loop.groups to 16")])
def test_the_boards_memory_is_named_where_it_limits_the_groups(groups, words):
    said = []
    with open_parts(
        LINK.changed({"surface.rows": 20, "surface.columns": 32, "loop.groups": groups}), 0, False, said.append
    ):
        assert [words in text and "more memory" in text for text in said] == [True]


def test_a_variant_reads_as_it_does_alone_after_a_louder_one():
    def measured_db(parts, seed):
        parts = parts.renewed(parts.settings, seed)
        solver = Solver(parts.settings, seed, False)
        *_, last = Loop(stages_of(parts), solver).cycles(2)
        return db_per_subcarrier(last.sum_bits_measured, 48)

    alone_db = db_per_subcarrier(told(ROOM)[1][-1]["sum_bits_measured"], 48)
    with open_parts(ROOM, 0, False) as (parts, rig):
        rig.devices.radios["source"].set_tx_gain(0)
        assert measured_db(parts, 1) > alone_db + 5
        rig.devices.radios["source"].set_tx_gain(ROOM.radios.source.tx_gain_db)
        assert measured_db(parts, 2) == pytest.approx(alone_db, abs=0.3)


def test_a_retaken_reading_is_at_the_gain_of_the_others_and_the_last_retake_counts():
    gear, (link,) = Gear(), BENCH.links
    jammed = iter([False, True, False, True, True, True, False])
    gain = [1.0]

    def adjust(samples=0):
        gain[0] *= 2
        return True

    def read(links, samples=0):
        return [Measurement(link, gear.rng.random(1), np.full(48, gain[0]), 1.0, 0.0, jammed=next(jammed))]

    gear.acquirer.meter.adjust, gear.acquirer.meter.read = adjust, read
    np.testing.assert_array_equal(reader(gear.acquirer, link)(np.zeros((3, 16), int)), np.full((3, 8), 2.0))
