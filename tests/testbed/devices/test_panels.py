"""Several boards as one surface."""

import threading
from contextlib import ExitStack, closing, contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from firmware_iface import BoardError
from firmware_iface.board import SweepingBoard
from firmware_iface.clock import WallClock
from sim.boards.line import Faults
from sim.clock import SimClock
from testbed import Bench, load_bench, run_cycles
from testbed.bench.surface_settings import SurfaceSettings
from testbed.devices.boards import open_board, panel_elements
from testbed.devices.emulate import bench_to_emulate, emulate, write_emulated
from testbed.devices.virtual_board import serve_board
from testbed.experiments.run import open_loop
from tests.testbed.emulated import need_libiio

HALVES = [{"column": 1}, {"column": 17}]
QUARTERS = [{"row": row, "column": column} for row in (1, 17) for column in (1, 17)]
kinds = pytest.mark.parametrize("kind", ["rislink", "open-source-ris", "text"])


@contextmanager
def surface(clock=None, **keys):
    clock, latches = clock or SimClock(charge_host=False), []
    chosen = SurfaceSettings(**{"board": "open-source-ris", "bits": 1, "text": {"boot_ms": 0}} | keys)
    with (
        serve_board(chosen, clock, lambda patterns, _: latches.append(patterns[0])) as served,
        closing(open_board(served.settings, clock, served.open_port)) as board,
    ):
        yield board, served, latches, clock


def held(served_board):
    """What one Open Source RIS itself reports, as a grid."""
    digits = served_board.line.twin.receive(b"?Pattern\n").decode()[3:-1]
    return np.array([int(bit) for bit in f"{int(digits, 16):0256b}"]).reshape(16, 16)


@pytest.mark.parametrize("clock", [SimClock, WallClock])
def test_two_boards_show_the_two_halves_of_one_pattern(clock):
    first, second, third = np.random.default_rng(0).integers(2, size=(3, 16, 32))
    with surface(clock(), panels=HALVES[::-1]) as (board, served, latches, _):
        for call, argument, shown in [
            (board.load, np.array([first.ravel(), second.ravel()]), first),
            (board.show, third.ravel(), third),
            (board.select, 1, second),
        ]:
            call(argument)
            right, left = map(held, served.boards)
            np.testing.assert_array_equal(np.hstack([left, right]), shown)
            np.testing.assert_array_equal(latches[-1], shown.ravel())


def test_a_panel_may_be_mounted_the_other_way_round():
    pattern = np.random.default_rng(0).integers(2, size=(32, 16))
    with surface(panels=[{"row": 1}, {"row": 17, "wiring": "mirrored upside-down"}]) as (board, served, *_):
        board.show(pattern.ravel())
        top, bottom = map(held, served.boards)
    np.testing.assert_array_equal(np.vstack([top, np.rot90(bottom, 2)]), pattern)


@kinds
def test_four_panels_take_little_longer_than_one_and_never_less(kind):
    times_s = []
    for side, panels in ((16, []), (32, QUARTERS)):
        with surface(board=kind, rows=side, columns=side, panels=panels, settle_ms=1) as (board, _, _, clock):
            start_s = clock.now_s()
            board.load(np.ones((2, side**2), int))
            times_s.append(clock.now_s() - start_s)
    print(f"{kind}: {times_s[0] * 1e3:.1f} ms for one, {times_s[1] / times_s[0]:.2f} times that for four")
    assert times_s[0] < times_s[1] < 1.15 * times_s[0]


def test_in_real_time_all_panels_are_busy_at_once():
    together = threading.Barrier(4, timeout=60)
    with surface(
        WallClock(), board="text", rows=32, columns=32, panels=QUARTERS, text={"timeout_ms": 6e4, "boot_ms": 0}
    ) as (
        board,
        served,
        latches,
        _,
    ):
        for twin in (each.line.twin for each in served.boards):
            twin._on_latch = lambda *latch, then=twin._on_latch: (together.wait(), then(*latch))
        board.show(np.ones(1024, int))
    assert latches[-1].all()


def test_the_simulated_clock_overlaps_waits_and_adds_up_computing(monkeypatch):
    wall_s = [0.0]
    monkeypatch.setattr("sim.clock.time", type("Time", (), {"perf_counter": lambda: wall_s[0]}))
    monkeypatch.setattr("sim.clock.THREAD_S", 0.0)
    clock = SimClock()

    def job(wait_s):
        wall_s[0] += 1
        clock.sleep(wait_s)

    clock.in_parallel([lambda: job(10), lambda: job(30), lambda: job(20)])
    assert clock.now_s() == 2 + 30


@kinds
def test_a_panel_that_drops_out_is_named_and_nothing_is_confirmed_without_it(kind):
    patterns = np.random.default_rng(0).integers(2, size=(2, 1024))
    with surface(board=kind, rows=32, columns=32, panels=QUARTERS) as (board, served, latches, _):
        line = served.boards[2].line
        line.faults = Faults(np.random.default_rng(0), drop=1.0)
        for call, argument in [(board.show, patterns[0]), (board.load, patterns), (board.select, 1)]:
            with pytest.raises(BoardError, match=rf"^panel 3 \(row 17, column 1\): {served.boards[2].port}.*$"):
                call(argument)
        line.faults = None
        line.reboot()
        board.select(1)
        np.testing.assert_array_equal(latches[-1], patterns[1])


def test_a_panel_whose_port_vanishes_is_named(monkeypatch):
    monkeypatch.setattr("firmware_iface.driver.PATIENCE_S", 0.3)
    one = SurfaceSettings(board="text", text={"boot_ms": 0, "timeout_ms": 60_000})
    with serve_board(one, WallClock(), print) as left, ExitStack() as cable:
        right = cable.enter_context(serve_board(one, WallClock(), print))
        panels = [{"port": left.port}, {"port": right.port, "column": 9}]
        whole = SurfaceSettings(**one.model_dump() | {"columns": 16, "panels": panels})
        with closing(open_board(whole, WallClock())) as board:
            cable.close()
            with pytest.raises(BoardError, match=rf"^panel 2 \(row 1, column 9\): {right.port} .*$"):
                board.show(np.ones(128, int))


SMALL = {"surface.rows": 2, "surface.columns": 4, "surface.panels": [{}, {"column": 3, "wiring": "mirrored"}]}
SMALL |= {"scene.source_power_w": 1e-5, "scene.relay_power_w": 1e-5, "loop.deadline_ms": 60_000}


def test_the_simulated_loop_does_as_well_on_panels_as_on_one_board():
    bench = Bench().changed(SMALL | {"scene.coherence_ms": float("inf"), "loop.sounding": "stepped"})
    (tiled,), (whole,) = (run_cycles(b, 1, charge_host=False) for b in (bench, bench.changed({"surface.panels": []})))
    assert tiled["status"] == "ok"
    assert tiled["sum_bits_measured"] == pytest.approx(whole["sum_bits_measured"], rel=0.03)


def test_a_run_fails_the_cycle_that_a_panel_misses_and_goes_on(tmp_path, monkeypatch):
    need_libiio()
    with emulate(bench_to_emulate().changed(SMALL | {"faults.radio_call_ms": 0.0})) as lab:
        write_emulated(lab.bench, tmp_path / "bench.toml")
        with open_loop(load_bench(tmp_path / "bench.toml")) as loop:
            line = lab.surface.boards[1].line
            with monkeypatch.context() as patch:
                patch.setattr("firmware_iface.driver.PATIENCE_S", 0.3)
                patch.setattr(line, "faults", Faults(np.random.default_rng(0), drop=1.0))
                away = next(loop).line
            back = next(loop).line
    assert (away["status"], back["status"]) == ("failed", "ok")
    assert "panel 2 (row 1, column 3)" in away["note"]


def test_every_missing_panel_is_named_and_the_others_are_released(tmp_path):
    with serve_board(SurfaceSettings(board="open-source-ris"), WallClock(), print) as served:
        ports = [str(tmp_path / "a"), served.port, str(tmp_path / "b")]
        panels = [{"port": port, "column": 1 + 16 * index} for index, port in enumerate(ports)]
        with pytest.raises(BoardError, match=r"^panel 1 .*does not exist.*\npanel 3 .*does not exist.*$"):
            open_board(SurfaceSettings(board="open-source-ris", panels=panels), WallClock())
        open_board(served.settings, WallClock()).close()


def test_a_bad_state_reaches_no_panel():
    with surface(panels=HALVES) as (board, _, latches, _), pytest.raises(ValueError, match="states"):
        board.show(np.r_[np.ones(511, int), 2])
    assert latches == []


@pytest.mark.parametrize(("panels", "sweeps"), [([{}], True), ([{}, {"column": 5}], False)])
def test_only_a_lone_panel_offers_timed_sweeps(panels, sweeps):
    with surface(board="rislink", panels=panels) as (board, *_):
        assert isinstance(board, SweepingBoard) == sweeps


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(*[st.lists(st.integers(1, 4), min_size=1, max_size=3)] * 2, st.randoms())
def test_any_grid_of_panels_is_understood_from_its_corners(heights, widths, random):
    tops, lefts = np.cumsum([1, *heights[:-1]]).tolist(), np.cumsum([1, *widths[:-1]]).tolist()
    cells = [(i, j) for i in range(len(heights)) for j in range(len(widths))]
    random.shuffle(cells)
    chosen = SurfaceSettings(
        rows=sum(heights), columns=sum(widths), panels=[{"row": tops[i], "column": lefts[j]} for i, j in cells]
    )
    assert [(own.rows, own.columns) for _, own in chosen.boards()] == [(heights[i], widths[j]) for i, j in cells]
    assert sorted(np.concatenate(list(panel_elements(chosen).values()))) == list(range(chosen.geometry.elements))
    assert SurfaceSettings(**chosen.model_dump(mode="json")) == chosen


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"panels": ["COM3", "COM4"]}, "a table for each panel"),
        ({"panels": [{"colum": 1}]}, "panel 1 has the unknown key colum; its keys are port, row, column"),
        ({"panels": [{"row": 0}]}, "greater than or equal to 1"),
        ({"panels": [{"row": True}]}, "valid integer"),
        ({"panels": [{"wiring": "zigzag"}]}, "not a wiring"),
        ({"panels": [{}], "port": "COM3"}, "port or panels, not both"),
        ({"panels": [{"port": "COM3"}, {"port": "COM4"}]}, r"panel 2 \(row 1, column 1\) overlaps panel 1"),
        ({"panels": [{"port": "COM3"}, {"port": "COM3", "row": 5}]}, "panels 1 and 2 are both on COM3"),
        ({"panels": [{"column": 2}]}, "no panel holds row 1, column 1"),
        ({"panels": HALVES}, "does not fit on 8 x 8 elements.*whole surface's"),
        ({"board": "open-source-ris", "columns": 32, "panels": [{}, {"column": 16}]}, "would have 16 x 15"),
    ],
)
def test_bad_layouts(keys, message):
    with pytest.raises(ValidationError, match=message):
        SurfaceSettings(**keys)
