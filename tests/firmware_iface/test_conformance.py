"""The firmware under simavr and its virtual twin, held to the same tests through the real driver."""

import re
from contextlib import closing

import numpy as np
import pytest

from firmware_iface import frames
from firmware_iface.board import BoardError
from firmware_iface.driver import Geometry
from firmware_iface.frames import Command, Frame, Status
from firmware_iface.rislink import RislinkBoard
from firmware_iface.walsh_sweep import Sweep, period
from sim.boards.rislink import limits
from tests.firmware_iface import benches

LAB, LARGE, LARGEST, TINY = Geometry(8, 8, 2), Geometry(16, 16, 2), Geometry(1, 359, 8), Geometry(1, 4, 2)
SWEEPING = [Geometry(8, 8, 1), LAB, Geometry(3, 5, 3), LARGE, Geometry(32, 32, 1), TINY]
both = pytest.mark.parametrize("kind", ["firmware", "twin"])


@pytest.fixture
def connect(stack):
    return lambda bench, geometry: stack.enter_context(closing(RislinkBoard(bench.link(), geometry).connect()))


@pytest.fixture
def talk(stack):
    """For a bench, a function from raw bytes to the first reply's raw bytes."""

    def talk(bench):
        link = stack.enter_context(closing(bench.link()))
        link.open()

        def exchange(request):
            link.send(request)
            return b"\0" + next(filter(None, link.messages(b"\0", 0.5))) + b"\0"

        return exchange

    return talk


def random_states(geometry, count, seed=0):
    return np.random.default_rng(seed).integers(2**geometry.bits, size=(count, geometry.elements))


def random_sweep(geometry, rows, seed=0):
    base, step = random_states(geometry, 2, seed)
    codes = np.random.default_rng(seed).integers(rows, size=geometry.elements)
    return Sweep(base, base ^ np.maximum(step, 1), codes, rows)


def assert_plays(bench, sweep, dwell_s):
    count = period(sweep.rows) + 20
    played = bench.played(count)
    np.testing.assert_array_equal(played.patterns, np.vstack([sweep.patterns()] * 3)[:count])
    np.testing.assert_allclose(played.dwells_s, dwell_s, atol=3.5 / benches.CPU_HZ, rtol=0)  # simavr's own grain
    assert played.dwells_s.mean() == pytest.approx(dwell_s, abs=0.2 / benches.CPU_HZ)


@both
@pytest.mark.parametrize("geometry", [*SWEEPING, LARGEST], ids=str)
def test_what_is_asked_for_is_latched_and_read_back(start, connect, kind, geometry):
    bench = start(kind, geometry)
    board = connect(bench, geometry)
    assert (board.hello, board.max_dwell_s) == (limits(geometry), 0.032768)
    assert not bench.shown.any()
    *slots, other = random_states(geometry, 3)
    board.load(np.array(slots))
    np.testing.assert_array_equal(bench.shown, slots[0])
    for pattern in (other, other * 0, other * 0 + 2**geometry.bits - 1):
        board.show(pattern)
        np.testing.assert_array_equal(bench.shown, pattern)
        np.testing.assert_array_equal(board.read(), pattern)
    for slot in (1, 0):
        board.select(slot)
        np.testing.assert_array_equal(bench.shown, slots[slot])
        np.testing.assert_array_equal(board.read(slot), slots[slot])


@both
@pytest.mark.parametrize("geometry", SWEEPING, ids=str)
def test_a_sweep_at_the_shortest_dwell_matches_the_hosts_list(start, connect, kind, geometry):
    bench = start(kind, geometry)
    board = connect(bench, geometry)
    still = random_states(geometry, 1, seed=5)[0]
    board.show(still)
    first = random_sweep(geometry, min(256, board.max_sweep_rows))
    moved = Sweep(first.base ^ 1, first.flipped ^ 1, first.codes, first.rows)
    for sweep in (first, first, moved, random_sweep(geometry, 8, seed=1), first):
        board.play(sweep, board.min_dwell_s)
        assert_plays(bench, sweep, board.min_dwell_s)
    np.testing.assert_array_equal(board.read(), still)
    np.testing.assert_array_equal(bench.shown, still)


@pytest.mark.parametrize("optimise", ["-Os -flto", "-Os"])
@pytest.mark.parametrize(("geometry", "dwell_cycles"), [(LAB, 544), (LARGE, 1408)], ids=str)
def test_the_longest_sweep_keeps_the_stated_dwell_with_cycles_to_spare(
    start, connect, geometry, dwell_cycles, optimise
):
    bench = start("firmware", geometry, optimise=optimise, sweep_latches=period(4096) + 30)
    board = connect(bench, geometry)
    assert board.min_dwell_s == dwell_cycles / benches.CPU_HZ <= 200e-6
    sweep = random_sweep(geometry, 4096)
    board.play(sweep, board.min_dwell_s)
    assert_plays(bench, sweep, board.min_dwell_s)
    assert min(int(latch[2]) for latch in bench.events("latch")[-period(4096) :]) >= 30


@both
@pytest.mark.parametrize(("ticks", "kept"), [(65536, 65536), (65549, 65544), (524288, 524288)])
def test_long_dwells_use_the_prescaler(start, connect, kind, ticks, kept):
    bench = start(kind, LAB, sweep_latches=6)
    connect(bench, LAB).play(random_sweep(LAB, 8), ticks / benches.CPU_HZ)
    np.testing.assert_allclose(bench.played(4).dwells_s * benches.CPU_HZ, kept, atol=3.5, rtol=0)


@pytest.mark.parametrize("geometry", [TINY, LAB, LARGE], ids=str)
def test_the_twin_is_never_quicker_than_the_firmware(start, connect, geometry):
    times_s = {}
    for kind in ("firmware", "twin"):
        bench = start(kind, geometry)
        board, slots, sweep = connect(bench, geometry), random_states(geometry, 2), random_sweep(geometry, 8)
        board.play(sweep, 1e-4)
        store = b"\0" + frames.pack(random_states(geometry, 3), geometry.bits)
        exchanges = [
            lambda b=board, s=sweep: b.play(s, 1e-4),
            lambda b=board, s=slots: b.load(s),
            lambda b=board, s=slots: b.show(s[1]),
            lambda b=board: b.select(1),
            lambda b=board, s=sweep: b.play(s, 1e-4),
            board.read,
            board._identify,
            lambda b=board, s=store: b._exchange(Command.STORE, s),
        ]
        times_s[kind] = np.array([bench.busy_s(exchange) for exchange in exchanges])
    assert (times_s["firmware"] <= times_s["twin"]).all(), times_s
    assert (times_s["twin"] < 1.6 * times_s["firmware"]).all(), times_s


@pytest.mark.parametrize(("baud", "bridges_baud"), [(57_600, 16e6 / 16 / 17), (500_000, 500_000)])
def test_the_uart_keeps_the_rate_of_a_genuine_unos_bridge(start, connect, baud, bridges_baud):
    bench = start("firmware", LAB, baud=baud)
    connect(bench, LAB)
    assert 10 * benches.CPU_HZ / int(bench.events("request")[-1][2]) == pytest.approx(bridges_baud)


def test_the_longest_frames_need_no_second_attempt(start, connect):
    bench = start("firmware", LARGEST)
    board, slots = connect(bench, LARGEST), np.maximum(random_states(LARGEST, 2), 1)
    for patterns in (slots, slots * 0):
        board.load(patterns)
        np.testing.assert_array_equal(board.read(1), patterns[1])
    assert len(bench.events("reply")) == 5


@both
def test_the_documented_vectors(start, talk, kind):
    text = (benches.HERE.parents[1] / "docs/rislink.md").read_text()
    vectors = re.findall(r"^\|[^|]+\| `(00 [0-9a-f ]+)` \| `(00 [0-9a-f ]+)` \|$", text, re.MULTILINE)
    assert len(vectors) >= 8
    exchange = talk(start(kind, TINY))
    for request, reply in vectors:
        assert exchange(bytes.fromhex(request)).hex(" ") == reply


@both
def test_bad_requests_are_refused_or_ignored_and_change_nothing(start, talk, kind):
    bench = start(kind, LAB)
    exchange = talk(bench)

    def status(code, payload=b"", before=b""):
        reply = frames.decode(exchange(before + frames.encode(Frame(7, code, payload)))[1:-1])
        assert reply.sequence == 7
        return reply.code

    ones = b"\xff" * 16
    assert status(Command.SHOW, ones) == Status.REBOOTED
    assert status(Command.HELLO) == Status.OK
    assert status(0x7F) == status(0) == Status.UNKNOWN_COMMAND
    for code, payload in [
        *[(Command.SHOW, ones[1:]), (Command.SHOW, ones * 2), (Command.LOAD, ones)],
        *[(Command.SELECT, b"\2"), (Command.SELECT, b""), (Command.READ, b"\3")],
        *[(Command.STORE, b"\0"), (Command.STORE, ones), (Command.STORE, b"\x0d" + ones * 2)],
        *[(Command.PLAY, frames.PLAY_REQUEST.pack(*values)) for values in [(2, 544), (13, 544), (3, 543), (3, 524289)]],
    ]:
        assert status(code, payload) == Status.BAD_ARGUMENT
    good = frames.encode(Frame(8, Command.SHOW, ones))
    too_long, echo = Frame(8, Command.SHOW, ones * 13), Frame(8, Status.OK)
    for noise in (
        good[:-2],
        good[:9] + b"\xfe" + good[10:],
        good[:-1] + b"\1",
        b"AT\r\n",
        *map(frames.encode, [too_long, echo]),
    ):
        assert status(Command.SELECT, b"\0", before=noise) == Status.OK
    assert not bench.shown.any()


@both
def test_a_wrong_geometry_is_named(start, kind):
    with pytest.raises(BoardError, match="wrong geometry; the board has 8 x 8 elements of 2 bits, not 16 x 16"):
        RislinkBoard(start(kind, LAB).link(), LARGE).connect()


@pytest.mark.parametrize(
    ("geometry", "baud", "message"),
    [(Geometry(1, 360, 8), 500_000, "do not fit the RAM"), (LAB, 230_400, "cannot keep this baud rate")],
)
def test_the_build_refuses_what_the_chip_cannot_do(tmp_path, geometry, baud, message):
    done = benches.make_firmware(tmp_path, geometry, baud)
    assert done.returncode and message in done.stderr
