"""The virtual twin of a bench's board, wired as the bench file says."""

from contextlib import AbstractContextManager

import numpy as np

from controller import InputError
from firmware_iface.clock import Clock
from sim.boards.line import Line
from sim.boards.open_source_ris import OpenSourceRisTwin
from sim.boards.rislink import RislinkTwin
from sim.boards.server import ServedBoard, serve
from sim.boards.text import TextTwin
from sim.boards.twin import OnLatch, Twin
from testbed.bench.surface_settings import BAUDS, SurfaceSettings
from testbed.devices.boards import wiring_order


def serve_board(
    settings: SurfaceSettings, clock: Clock, on_latch: OnLatch, clock_error: float = 0.0
) -> AbstractContextManager[ServedBoard]:
    """`on_latch` gets patterns as seen from the front. With a `clock_error` of 0.005 the board runs 0.5% slow."""
    places = np.argsort(wiring_order(settings))

    def unwire(patterns: np.ndarray, dwell_s: float | None) -> None:
        on_latch(patterns[:, places], dwell_s)

    twin: Twin
    match settings.board:
        case "rislink":
            twin = RislinkTwin(settings.geometry, clock, unwire, clock_error)
        case "open-source-ris":
            twin = OpenSourceRisTwin(settings.geometry, clock, unwire)
        case "text":
            twin = TextTwin(settings.geometry, clock, unwire, settings.text.format)
        case _:
            raise InputError(
                f"the board {settings.board} has no virtual twin; give it a port and real radios, "
                f"or simulate one of {', '.join(BAUDS)}"
            )
    return serve(Line(twin, settings.baud_rate, clock))
