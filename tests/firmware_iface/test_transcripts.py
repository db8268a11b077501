"""Each driver against a script of the exact bytes that it must send, and what comes back."""

import numpy as np
import pytest

from firmware_iface import frames
from firmware_iface.board import BoardError
from firmware_iface.driver import Geometry
from firmware_iface.frames import Command, Frame, Status
from firmware_iface.link import Link
from firmware_iface.open_source_ris import OpenSourceRis
from firmware_iface.rislink import RislinkBoard
from firmware_iface.text import TextBoard
from firmware_iface.walsh_sweep import Sweep
from sim.boards.text import TextTwin
from sim.clock import SimClock
from testbed.bench.surface_settings import TextSettings

SMALL = Geometry(1, 4, 2)
PATTERN = np.array([1, 0, 3, 2])


class Script:
    """A port. A step is (expected bytes, reply); a reply may be (delay in seconds, bytes)."""

    def __init__(self, steps):
        self.steps, self.clock, self._coming = list(steps), SimClock(charge_host=False), []

    @property
    def in_waiting(self):
        return sum(due_s <= self.clock.now_s() for due_s, _ in self._coming)

    def write(self, data):
        expected, reply = self.steps.pop(0)
        assert data == expected
        delay_s, reply = reply if isinstance(reply, tuple) else (0, reply)
        due_s = max([self.clock.now_s() + delay_s] + [due_s for due_s, _ in self._coming])
        self._coming += [(due_s, byte) for byte in reply]

    def read(self, size):
        if not self.in_waiting:
            self.clock.sleep(0.005)
        return bytes(self._coming.pop(0)[1] for _ in range(min(size, self.in_waiting)))

    def close(self):
        pass


@pytest.fixture
def scripted():
    scripts = []

    def link(*steps):
        scripts.append(Script(steps))
        return Link("PORT", 115_200, scripts[-1].clock, lambda *_, **__: scripts[-1])

    yield link
    assert [script.steps for script in scripts] == [[]]


SERIAL = (b"?SerialNo\n", b"#SerNo:   0\n")
GREETING = [(b"\n", b"#OK\n"), SERIAL, (b"?Pattern\n", b"#0X" + b"0" * 64 + b"\n"), SERIAL]


def pushed(digits, read_back=None):
    return [(b"!0x" + digits + b"\n", b"#OK\n"), (b"?Pattern\n", b"#0X" + (read_back or digits) + b"\n")]


@pytest.mark.parametrize(
    ("elements", "digits"),
    [(np.s_[0, 0], b"8" + b"0" * 63), (np.s_[15, 15], b"0" * 63 + b"1"), (np.s_[:, :8], b"FF00" * 16),
     (np.s_[:8], b"F" * 32 + b"0" * 32)],
)  # fmt: skip
def test_open_source_ris_sends_its_makers_element_order_and_reads_back(scripted, elements, digits):
    grid = np.zeros((16, 16), int)
    grid[elements] = 1
    board = OpenSourceRis(scripted(*GREETING, *pushed(digits), pushed(digits)[0]), Geometry(16, 16, 1)).connect()
    board.load(np.stack([grid.ravel()] * 2))
    board.show(grid.ravel())


@pytest.mark.parametrize(
    "mishap",
    [
        pushed(b"F" * 64, read_back=b"E" + b"F" * 63),
        [(b"!0x" + b"F" * 64 + b"\n", b"\nOpen Source RIS\nFirmware version: 1.1\n")],
        [(b"!0x" + b"F" * 64 + b"\n", (0.2, b"#OK\n")), (b"\n", b""), SERIAL],
    ],
    ids=["corrupted digit", "reboot", "stale OK"],
)
def test_open_source_ris_starts_again_after(scripted, mishap):
    link = scripted(*GREETING, *mishap, (b"\n", b""), SERIAL, *pushed(b"F" * 64))
    OpenSourceRis(link, Geometry(16, 16, 1)).connect().load(np.ones((2, 256), int))


def said(sequence, command, payload=b"", status=Status.OK, answer=b""):
    return frames.encode(Frame(sequence, command, payload)), frames.encode(Frame(sequence, status, answer))


def hello(sequence, version=1):
    return said(sequence, Command.HELLO, answer=frames.HELLO_REPLY.pack(version, 1, 4, 2, 0, 193, 12, 10**6, 20, 10**4))


def test_rislink_sends_only_what_the_board_lacks(scripted):
    play = bytes([3, 100, 0, 0, 0])
    link = scripted(
        *(hello(1), said(2, Command.LOAD, b"\xb1\x00"), said(3, Command.SELECT, b"\1"), said(4, Command.SELECT, b"\0")),
        *(said(5, Command.STORE, bytes.fromhex("00 b1 1b 22 28 80")), said(6, Command.PLAY, play)),
        *(said(7, Command.PLAY, play), said(8, Command.STORE, bytes.fromhex("00 00 aa")), said(9, Command.PLAY, play)),
    )
    board, slots, codes = RislinkBoard(link, SMALL).connect(), np.stack([PATTERN, 0 * PATTERN]), np.arange(1, 5)
    board.load(slots)
    board.select(1)
    board.load(slots)
    sweep = Sweep(PATTERN, PATTERN ^ 2, codes, 8)
    for each in (sweep, sweep, Sweep(slots[1], slots[1] ^ 2, codes, 8)):
        board.play(each, 100e-6)
    with pytest.raises(BoardError, match="dwells 20 to 10000 microseconds on a pattern, not 19"):
        board.play(sweep, 19e-6)
    with pytest.raises(BoardError, match="up to 4096 rows, not 8192; use fewer groups"):
        board.play(Sweep(PATTERN, PATTERN ^ 2, codes, 8192), 100e-6)
    with pytest.raises(ValueError, match="above every code"):
        board.play(Sweep(PATTERN, PATTERN ^ 2, codes + 4, 8), 100e-6)


@pytest.mark.parametrize(
    "reply",
    [said(1, 0)[1], hello(2)[1], said(2, Command.SHOW, b"\xb1")[0], said(2, 0, status=Status.REBOOTED)[1]],
    ids=["older acknowledgement", "another program's greeting", "echo", "reboot"],
)
def test_rislink_does_not_take_for_an_acknowledgement(scripted, reply):
    link = scripted(hello(1), (said(2, Command.SHOW, b"\xb1")[0], reply), hello(3), said(4, Command.SHOW, b"\xb1"))
    RislinkBoard(link, SMALL).connect().show(PATTERN)


def test_rislink_refuses_another_version(scripted):
    with pytest.raises(BoardError, match="speaks rislink 2, not 1; flash"):
        RislinkBoard(scripted(hello(1, version=2)), SMALL).connect()


@pytest.mark.parametrize(
    ("keys", "line", "reply"),
    [
        ({}, b"1,0,3,2\n", b"OK\r\n"),
        (
            {"prefix": "SET ", "separator": " ", "digits": 2, "line_end": "\r\n"},
            b"SET 01 00 03 02\r\n",
            b"got it\nOK\n",
        ),
        ({"radix": 2, "separator": "", "line_end": "", "suffix": ";", "reply": "K"}, b"01001110;", b"K"),
        ({"radix": 16, "packed": True, "prefix": "\x02", "suffix": "\x03"}, b"\x024E\x03\n", b"OK\r"),
        ({"packed": True, "reply": ""}, b"078\n", b""),
    ],
)
def test_text_sends_the_described_line_and_its_twin_reads_it(scripted, keys, line, reply):
    text, latched = TextSettings(**keys).format, []
    link = scripted((line, reply))
    TextBoard(link, SMALL, text).connect().show(PATTERN)
    assert link.clock.now_s() > 2
    TextTwin(SMALL, link.clock, lambda patterns, _: latched.append(patterns.tolist()), text).receive(line)
    assert latched == [[PATTERN.tolist()]]


@pytest.mark.parametrize("delay_s", [0.6, 1.2])
def test_text_does_not_let_a_late_reply_vouch_for_the_next_pattern(scripted, delay_s):
    first, second = b"1,0,3,2\n", b"0,0,0,0\n"
    link = scripted(
        *((first, (delay_s, b"OK\n")), (b"\n", b""), (first, (0.4, b"OK\n"))),
        *((second, b"ERROR\n"), (b"\n", b""), (second, b"OK\n")),
    )
    board = TextBoard(link, SMALL, TextSettings().format).connect()
    board.show(PATTERN)
    board.show(0 * PATTERN)
