"""Ports that are missing, busy, forbidden, unplugged or at the wrong speed."""

import errno
import sys
from contextlib import closing
from functools import partial

import numpy as np
import pytest
import serial

from firmware_iface.board import BoardError
from firmware_iface.clock import WallClock
from firmware_iface.driver import Geometry
from firmware_iface.link import Link
from firmware_iface.open_source_ris import OpenSourceRis
from firmware_iface.rislink import RislinkBoard
from firmware_iface.walsh_sweep import Sweep
from sim.boards import ends
from sim.boards.open_source_ris import OpenSourceRisTwin
from sim.boards.rislink import RislinkTwin
from tests.firmware_iface.benches import virtual

SURFACE = Geometry(16, 16, 1)
SLOTS = np.random.default_rng(0).integers(2, size=(2, 256))
kinds = pytest.mark.parametrize(("driver", "twin"), [(RislinkBoard, RislinkTwin), (OpenSourceRis, OpenSourceRisTwin)])
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs a pty")


def test_a_missing_port(tmp_path):
    with pytest.raises(BoardError, match="nothing does not exist; plug the board in"):
        Link(str(tmp_path / "nothing"), 9600, WallClock()).open()


@linux
def test_a_file_that_is_no_port(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BoardError, match="cannot be opened as a serial port"):
        Link(str(tmp_path / "file"), 9600, WallClock()).open()


@linux
def test_a_busy_port():
    with virtual(partial(RislinkTwin, SURFACE)) as bench, closing(RislinkBoard(bench.link(), SURFACE).connect()):
        with pytest.raises(BoardError, match="is busy; close the program that holds it"):
            RislinkBoard(bench.link(), SURFACE).connect()
        assert bench.clock.now_s() < 0.1


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (serial.SerialException(errno.EACCES, "could not open port: Permission denied"), "forbidden.*dialout"),
        (serial.SerialException("could not open port 'COM3': PermissionError(13, 'Access is denied.')"), "is busy"),
        (serial.SerialException("could not open port 'COM3': FileNotFoundError(2, '')"), "does not exist"),
    ],
)
def test_refusals_as_pyserial_words_them_on_linux_and_windows(error, message):
    def refuse(*_, **__):
        raise error

    with pytest.raises(BoardError, match=message):
        Link("PORT", 9600, WallClock(), refuse).open()


@linux
@kinds
def test_a_wrong_baud_rate_is_answered_with_the_right_one(driver, twin):
    with virtual(partial(twin, SURFACE)) as bench, pytest.raises(BoardError, match="answers at 115200, not 9600"):
        driver(bench.link(9600), SURFACE).connect()


@pytest.mark.parametrize(("driver", "twin"), [(RislinkBoard, OpenSourceRisTwin), (OpenSourceRis, RislinkTwin)])
def test_the_wrong_kind_of_board_is_given_up_in_seconds(driver, twin):
    with virtual(partial(twin, SURFACE)) as bench:
        with pytest.raises(BoardError, match=r"did not answer; check .* the kind of board"):
            driver(bench.link(), SURFACE).connect()
        assert bench.clock.now_s() < 8
        assert bench.latches == []


@kinds
def test_a_wrong_geometry(driver, twin):
    with virtual(partial(twin, SURFACE)) as bench, pytest.raises(BoardError, match=r"wrong geometry.*not 8 x 8"):
        driver(bench.link(), Geometry(8, 8, 1)).connect()


@kinds
def test_a_board_that_resets_on_opening_is_waited_for(driver, twin):
    with virtual(partial(twin, SURFACE)) as bench:
        bench.twin.boot_s = 2.0
        bench.line.reboot()
        with closing(driver(bench.link(), SURFACE).connect()) as board:
            board.load(SLOTS)
        np.testing.assert_array_equal(bench.shown, SLOTS[0])


@linux
def test_a_port_that_vanishes_is_closed_and_named():
    with closing(ends.PtyEnd(9600)) as end:
        link = Link(end.port, 9600, WallClock())
        link.open()
    with pytest.raises(BoardError, match=r"stopped working .* check the cable"):
        link.drain(60)
    assert not link.is_open


class Cable:
    """Opens ports that fail while it is unplugged. Plugging in again boots the board."""

    def __init__(self, bench):
        self._bench, self._back_s, self.openings = bench, 0.0, 0

    def unplug(self, seconds):
        def gone(_):
            raise serial.SerialException("write failed: [Errno 5] Input/output error")

        self._port.write, self._back_s = gone, self._bench.clock.now_s() + seconds

    def __call__(self, *arguments, **options):
        if self._bench.clock.now_s() < self._back_s:
            raise serial.SerialException(errno.ENOENT, "could not open port")
        self._port = self._bench.served.open_port(*arguments, **options)
        self._bench.line.reboot()
        self.openings += 1
        return self._port


@kinds
def test_after_an_unplug_the_board_is_found_again_and_its_slots_restored(driver, twin):
    with virtual(partial(twin, SURFACE)) as bench:
        cable = Cable(bench)
        with closing(driver(Link(bench.served.port, bench.baud, bench.clock, cable), SURFACE).connect()) as board:
            board.load(SLOTS)
            cable.unplug(1.0)
            board.select(1)
            np.testing.assert_array_equal(bench.shown, SLOTS[1])
            cable.unplug(4.0)
            with pytest.raises(BoardError, match="does not exist"):
                board.select(0)
            board.select(0)
            np.testing.assert_array_equal(bench.shown, SLOTS[0])
            assert cable.openings == 3


def test_after_a_reboot_a_sweep_is_stored_again():
    sweep = Sweep(SLOTS[0], 1 - SLOTS[0], np.arange(256) // 4 + 1, 128)
    with (
        virtual(partial(RislinkTwin, SURFACE)) as bench,
        closing(RislinkBoard(bench.link(), SURFACE).connect()) as board,
    ):
        board.play(sweep, 1e-4)
        bench.line.reboot()
        board.play(sweep, 1e-4)
        np.testing.assert_array_equal(bench.latches[-1][0], sweep.patterns())


@kinds
def test_another_board_on_the_same_port_is_refused(driver, twin):
    with virtual(partial(twin, SURFACE)) as bench, closing(driver(bench.link(), SURFACE).connect()) as board:
        bench.twin.serial = 7
        bench.line.reboot()
        with pytest.raises(BoardError, match="now the board with serial number 7, not 0"):
            board.load(SLOTS)
        assert not bench.shown.any()
