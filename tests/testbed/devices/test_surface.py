import socket
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from controller import InputError
from firmware_iface.board import SweepingBoard
from firmware_iface.clock import WallClock
from firmware_iface.walsh_sweep import Sweep
from sim.boards import ends
from sim.clock import SimClock
from testbed.bench.surface_settings import SurfaceSettings
from testbed.devices.boards import open_board, wiring_order
from testbed.devices.surface import load_surface
from testbed.devices.virtual_board import serve_board

SAMPLES = Path(__file__).parent / "samples/surface"
kinds = pytest.mark.parametrize("kind", ["rislink", "open-source-ris", "text"])


@contextmanager
def simulated(clock=None, clock_error=0.0, flush_s=0.0, **keys):
    settings, clock, latches = SurfaceSettings(**keys), clock or SimClock(charge_host=False), []
    with (
        serve_board(settings, clock, lambda *latch: latches.append(latch), clock_error, flush_s) as served,
        closing(open_board(served.settings, clock, served.open_port)) as board,
    ):
        yield board, latches, clock


@pytest.mark.parametrize(
    ("keys", "order"),
    [
        ({}, [0, 1, 2, 3, 4, 5]),
        ({"wiring": "column-major"}, [0, 3, 1, 4, 2, 5]),
        ({"wiring": "serpentine"}, [0, 1, 2, 5, 4, 3]),
        ({"wiring": "row-major mirrored"}, [2, 1, 0, 5, 4, 3]),
        ({"wiring": "Column-major, serpentine, upside-down"}, [3, 0, 1, 4, 5, 2]),
        ({"wiring_map": str(SAMPLES / "wiring-map-v1.csv")}, [3, 5, 4, 2, 1, 0]),
    ],
)
def test_wiring(keys, order):
    assert wiring_order(SurfaceSettings(rows=2, columns=3, **keys)).tolist() == order


def test_a_wiring_map_counts_from_0_or_1_and_uses_each_place_once(tmp_path):
    settings = SurfaceSettings(rows=1, columns=3, wiring_map=str(tmp_path / "map.csv"))
    (tmp_path / "map.csv").write_text("2,0,1")
    assert wiring_order(settings).tolist() == [1, 2, 0]
    (tmp_path / "map.csv").write_text("2,1,2")
    with pytest.raises(InputError, match="row 1, column 3 holds 2, which repeats or skips"):
        wiring_order(settings)


def test_dead_elements_and_the_table():
    surface = load_surface(SurfaceSettings(rows=2, columns=3, dead=[[2, 1]]), 2.4e9)
    assert (surface.shape, np.flatnonzero(surface.dead).tolist()) == ((2, 3), [3])
    np.testing.assert_allclose(surface.table, [1, 1j, -1, -1j], atol=1e-12)
    calibration = str(SAMPLES / "calibration-v1.csv")
    assert load_surface(SurfaceSettings(calibration=calibration), 2.4e9).table[2] == pytest.approx(-0.1j)
    with pytest.raises(InputError, match=r"lists 4 states, which means bits = 2, but surface\.bits is 3"):
        load_surface(SurfaceSettings(calibration=calibration, bits=3), 2.4e9)
    with pytest.raises(InputError, match=r"known from 5\.15 to 5\.875 GHz, not at 2\.4"):
        load_surface(SurfaceSettings(board="open-source-ris"), 2.4e9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"board": "arduino"}, "not a kind of board"),
        ({"wiring": "zigzag"}, "not a wiring"),
        ({"wiring": "mirrored", "wiring_map": "map.csv"}, "not both"),
        ({"dead": [[0, 1]]}, "outside rows 1 to 8"),
        ({"rows": 200, "columns": 200}, "over the limit"),
        ({"board": "open-source-ris", "bits": 2}, "16 x 16 elements of 1 bit"),
        ({"text": {"line_end": "\\n"}}, "double quotes"),
        ({"board": "text", "bits": 4, "text": {"separator": "", "digits": 1}}, "at least 2"),
        ({"board": "text", "bits": 4, "text": {"line_end": ""}}, "text.digits for commands of one length"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(ValidationError, match=message):
        SurfaceSettings(**keys)


@kinds
def test_settings_round_trip(kind):
    settings = SurfaceSettings(board=kind, dead=[[1, 2]], wiring="serpentine", text={"prefix": "P"})
    assert SurfaceSettings(**settings.model_dump()) == SurfaceSettings(**settings.model_dump(mode="json")) == settings


@kinds
@pytest.mark.parametrize("end", [ends.open_end, ends.SocketEnd])
@pytest.mark.parametrize("clock", [SimClock, WallClock])
def test_the_virtual_board_latches_what_was_asked_as_seen_from_the_front(monkeypatch, kind, end, clock):
    monkeypatch.setattr(ends, "open_end", end)
    keys = {"rows": 16, "columns": 16, "bits": 1, "wiring": "column-major serpentine mirrored", "text": {"boot_ms": 0}}
    patterns = np.random.default_rng(0).integers(2, size=(3, 256))
    with simulated(clock(), board=kind, **keys) as (board, latches, _):
        for call, argument, shown in [
            (board.load, patterns[:2], 0),
            (board.show, patterns[2], 2),
            (board.select, 1, 1),
        ]:
            call(argument)
            np.testing.assert_array_equal(latches[-1][0], patterns[[shown]])
            assert latches[-1][1] is None


def test_a_sweep_is_wired_too_and_runs_by_the_boards_own_clock():
    base = np.random.default_rng(0).integers(4, size=64)
    sweep = Sweep(base, base ^ 2, np.arange(64) + 1, 128)
    with simulated(clock_error=0.005, wiring="column-major serpentine") as (board, latches, _):
        board.play(sweep, 40e-6)
    np.testing.assert_array_equal(latches[-1][0], sweep.patterns())
    assert latches[-1][1] == pytest.approx(40.2e-6)


@pytest.mark.parametrize(
    ("keys", "sweeps"),
    [({}, True), ({"settle_ms": 1}, True), ({"rows": 32, "columns": 32}, False), ({"board": "text"}, False)],
)
def test_only_a_board_that_can_sweep_offers_to(keys, sweeps):
    with simulated(**keys) as (board, *_):
        assert isinstance(board, SweepingBoard) == sweeps


def test_modelled_time_is_bytes_latency_firmware_and_settling():
    with simulated(board="open-source-ris", settle_ms=5) as (board, _, clock):
        start_s = clock.now_s()
        board.show(np.zeros(256, int))
        assert clock.now_s() - start_s == pytest.approx((68 + 4) * 10 / 115_200 + 2e-3 + 1e-4 + 5e-3)


def test_a_genuine_unos_bridge_passes_replies_on_only_at_its_timers_ticks():
    with simulated(flush_s=4.096e-3) as (board, _, clock):
        for wait_s in (0, 1e-3, 2.5e-3, 3.9e-3):
            clock.sleep(wait_s)
            start_s = clock.now_s()
            board.show(np.zeros(64, int))
            ticks = clock.now_s() / 4.096e-3
            assert ticks == pytest.approx(round(ticks))
            assert 2e-3 < clock.now_s() - start_s < 3e-3 + 4.096e-3


NO_LINE_END = {
    "board": "text",
    "rows": 16,
    "columns": 32,
    "bits": 1,
    "text": {"prefix": "01", "separator": " ", "line_end": "", "reply": "a", "boot_ms": 0, "timeout_ms": 60_000},
}


def test_a_tcp_server_that_takes_1025_bytes_and_answers_one():
    heard, patterns = [], np.random.default_rng(0).integers(2, size=(3, 512))

    def serve():
        with listener.accept()[0] as client, client.makefile("rb") as requests:
            while request := requests.read(1025):
                heard.append((request[:2], [int(word) for word in request[2:].split()]))
                client.sendall(b"a")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=serve, daemon=True)
        server.start()
        settings = SurfaceSettings(port=f"socket://127.0.0.1:{listener.getsockname()[1]}", **NO_LINE_END)
        with closing(open_board(settings, WallClock())) as board:
            for count, pattern in enumerate(patterns, 1):
                board.show(pattern)
                assert heard[count - 1 :] == [(b"01", pattern.tolist())]
        server.join()


def test_the_twin_of_a_board_with_no_line_end_drops_half_a_command():
    clock, latches = SimClock(charge_host=False), []
    pattern = np.random.default_rng(0).integers(2, size=512)
    with (
        serve_board(SurfaceSettings(**NO_LINE_END), clock, lambda *latch: latches.append(latch)) as served,
        closing(open_board(served.settings, clock, served.open_port)) as board,
    ):
        served.boards[0].line.write(b"011 0 1")
        clock.sleep(1)
        board.show(pattern)
    assert [patterns.tolist() for patterns, _ in latches] == [[pattern.tolist()]]


@pytest.mark.parametrize("pattern", [np.full(64, 4), np.full(64, -1), np.zeros(63, int), np.zeros(64)])
def test_a_bad_pattern_is_never_sent(pattern):
    with simulated() as (board, latches, _), pytest.raises(ValueError, match="states"):
        board.show(pattern)
    assert latches == []


def test_a_users_own_driver_needs_only_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own_lab_board.py").write_text(
        "shown = []\n"
        "class Lab:\n"
        "    def __init__(self, surface): shown.append(surface.port)\n"
        "    def show(self, pattern): shown.append(list(pattern))\n"
    )
    settings = SurfaceSettings(board="own_lab_board:Lab", port="here", rows=1, columns=2, wiring="mirrored")
    with closing(open_board(settings, WallClock())) as board:
        board.load(np.array([[0, 1], [2, 3]]))
        board.select(1)
    assert sys.modules.pop("own_lab_board").shown == ["here", [1, 0], [3, 2]]
    with pytest.raises(InputError, match="cannot load the board absent_module:Lab"):
        open_board(SurfaceSettings(board="absent_module:Lab"), WallClock())
    with pytest.raises(InputError, match="no virtual twin"):
        serve_board(settings, WallClock(), print)
