"""The virtual twin of a bench's board, wired as the bench file says."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from controller import InputError
from firmware_iface.clock import Clock
from sim.boards.line import Line
from sim.boards.open_source_ris import OpenSourceRisTwin
from sim.boards.server import ServedBoard, serve
from sim.boards.slots import Slots, WatchedRislink
from sim.boards.text import TextTwin
from sim.boards.twin import OnLatch, Twin
from sim.world import World
from testbed.bench.surface_settings import BAUDS, SurfaceSettings
from testbed.devices.boards import panel_elements, wiring_order


@dataclass(frozen=True)
class ServedSurface:
    settings: SurfaceSettings
    """With the virtual boards' ports."""
    boards: list[ServedBoard]
    """One, or one for each panel."""

    @property
    def port(self) -> str:
        """Of a surface with one board."""
        (board,) = self.boards
        return board.port

    @property
    def addresses(self) -> dict[str, Any]:
        """The ports, for `Bench.changed`."""
        changes = self.settings.port_changes([board.port for board in self.boards])
        return {f"surface.{key}": value for key, value in changes.items()}

    def open_port(self, port: str, **options: Any) -> Any:
        return next(board for board in self.boards if board.port == port).open_port(port, **options)


def serve_board_in(world: World, settings: SurfaceSettings) -> AbstractContextManager[ServedSurface]:
    """The board of a simulated room, with that room's faults."""
    faults, clock = world.faults, world.clock
    if faults.board_lie and (settings.board != "rislink" or len(settings.boards()) > 1):
        raise InputError("faults.board_lie needs one rislink board, which holds the slots itself; leave it out")
    slots = Slots(
        lambda patterns: world.panel.loaded.set(clock.now_s(), patterns), faults.board_lie, faults.board_honest_loads
    )
    return serve_board(settings, clock, world.latch, faults.board_clock_error, faults.bridge_timer_ms / 1e3, slots)


def serve_board(
    settings: SurfaceSettings,
    clock: Clock,
    on_latch: OnLatch,
    clock_error: float = 0.0,
    flush_s: float = 0.0,
    slots: Slots | None = None,
) -> AbstractContextManager[ServedSurface]:
    """`on_latch` gets the whole surface's patterns as seen from the front, each time that any of its boards latches.

    With a `clock_error` of 0.005 a board runs 0.5% slow. `flush_s` is the period of its USB bridge's timer.
    """
    parts = [own for _, own in settings.boards()] or [settings]
    listeners = _join_panels(settings, on_latch) if len(parts) > 1 else [on_latch]
    watched = slots if slots and len(parts) == 1 else Slots()
    twins = [_twin(own, clock, listener, clock_error, watched) for own, listener in zip(parts, listeners, strict=True)]
    return _serve_lines(settings, [Line(twin, settings.baud_rate, clock, flush_s=flush_s) for twin in twins])


@contextmanager
def _serve_lines(settings: SurfaceSettings, lines: list[Line]) -> Iterator[ServedSurface]:
    with ExitStack() as stack:
        boards = [stack.enter_context(serve(line)) for line in lines]
        yield ServedSurface(settings.model_copy(update=settings.port_changes([board.port for board in boards])), boards)


def _join_panels(settings: SurfaceSettings, on_latch: OnLatch) -> list[OnLatch]:
    """Each panel changes its own elements, at its own moment. The driver asks none of them for a sweep."""
    shown, lock = np.zeros((1, settings.geometry.elements), int), threading.Lock()

    def latch(elements: np.ndarray, patterns: np.ndarray, dwell_s: float | None) -> None:
        with lock:
            shown[0, elements] = patterns[0]
            on_latch(shown.copy(), None)

    return [partial(latch, elements) for elements in panel_elements(settings).values()]


def _twin(settings: SurfaceSettings, clock: Clock, on_latch: OnLatch, clock_error: float, slots: Slots) -> Twin:
    places = np.argsort(wiring_order(settings))

    def unwire(patterns: np.ndarray, dwell_s: float | None) -> None:
        on_latch(patterns[:, places], dwell_s)

    match settings.board:
        case "rislink":
            unwired = replace(slots, on_load=lambda patterns: slots.on_load(patterns[:, places]))
            return WatchedRislink(settings.geometry, clock, unwire, clock_error, unwired)
        case "open-source-ris":
            return OpenSourceRisTwin(settings.geometry, clock, unwire)
        case "text":
            return TextTwin(settings.geometry, clock, unwire, settings.text.format)
        case _:
            raise InputError(
                f"the board {settings.board} has no virtual twin; give it a port and real radios, "
                f"or simulate one of {', '.join(BAUDS)}"
            )
