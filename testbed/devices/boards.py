"""Opening the driver for a bench's RIS board."""

from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import serial

from controller import InputError
from controller.plugins import load_function
from firmware_iface.board import Board
from firmware_iface.clock import Clock
from firmware_iface.link import Link, OpenPort
from firmware_iface.open_source_ris import OpenSourceRis
from firmware_iface.own import OwnBoard
from firmware_iface.panels import PanelledBoard, on_each_panel
from firmware_iface.rislink import RislinkBoard
from firmware_iface.text import TextBoard
from firmware_iface.wiring import WiredBoard, WiredSweepingBoard, chain_order
from testbed.bench.surface_settings import BAUDS, SurfaceSettings
from testbed.devices.locks import Claim, port_key
from testbed.files.tables import read_grid


def open_board(settings: SurfaceSettings, clock: Clock, open_port: OpenPort = serial.serial_for_url) -> Board:
    """The connected and identified board. It takes patterns as seen from the front, whatever its wiring."""
    if len(settings.panels) > 1:
        return _open_panels(settings, clock, open_port)
    if settings.panels:
        settings = settings.boards()[0][1]
    order = wiring_order(settings)
    if settings.board in BAUDS and not settings.port:
        raise InputError("the board has no port; set port under [surface], or pass --port")
    with ExitStack() as stack:
        if open_port is serial.serial_for_url:  # a real port; merely opening it resets an Arduino, so lock it first
            claim = stack.enter_context(closing(Claim(f"the board on {settings.port or settings.board}")))
            claim.hold(port_key(settings.port or "", settings.board))
        board = _connect(settings, clock, open_port) if settings.board in BAUDS else _plug_in(settings)
        stack.callback(board.close)
        sweeps = _has_timer(board) and board.max_sweep_rows
        wired = WiredSweepingBoard if sweeps else WiredBoard
        return wired(board, order, settings.bits, settings.settle_ms / 1e3, clock, stack.pop_all().close)


def panel_elements(settings: SurfaceSettings) -> dict[str, np.ndarray]:
    """By panel's name, the row-major indices that its elements have in the whole surface."""
    grid = np.arange(settings.geometry.elements).reshape(settings.rows, settings.columns)
    return {panel.name(number): grid[panel.window].ravel() for number, (panel, _) in enumerate(settings.boards(), 1)}


def wiring_order(settings: SurfaceSettings) -> np.ndarray:
    """For each place in the board's chain, the row-major index of its element."""
    if not settings.wiring_map:
        return chain_order(settings.rows, settings.columns, settings.wiring.split())
    path, elements = Path(settings.wiring_map), settings.geometry.elements
    places = read_grid(path, "place in the chain", 0, elements, (settings.rows, settings.columns)).ravel()
    order = np.argsort(places, kind="stable")
    faults = np.flatnonzero(places[order] != min(places.min(), 1) + np.arange(elements))
    if len(faults):
        row, column = divmod(int(order[faults[0]]), settings.columns)
        raise InputError(
            f"{path}: row {row + 1}, column {column + 1} holds {places[order[faults[0]]]}, which repeats or skips a "
            f"place; use each of 1 to {elements} (or 0 to {elements - 1}) once"
        )
    return order


def _open_panels(settings: SurfaceSettings, clock: Clock, open_port: OpenPort) -> Board:
    """All at once, since each may take seconds to boot."""
    elements = panel_elements(settings)
    alone = {name: own for name, (_, own) in zip(elements, settings.boards(), strict=True)}
    for name, own in alone.items():
        if own.board in BAUDS and not own.port:
            raise InputError(f"{name} has no port; set it in surface.panels, or pass --port once for each panel")
        wiring_order(own)  # a bad wiring map is refused before any port is opened
    boards: dict[str, Board] = {}
    with ExitStack() as stack:

        def open_panel(name: str) -> None:
            boards[name] = stack.enter_context(closing(open_board(alone[name], clock, open_port)))

        on_each_panel({name: partial(open_panel, name) for name in alone}, clock)
        return PanelledBoard(boards, elements, settings.bits, clock, stack.pop_all().close)


def _has_timer(board: object) -> bool:
    return all(hasattr(board, name) for name in ("load", "select", "close", "play", "min_dwell_s", "max_sweep_rows"))


def _connect(settings: SurfaceSettings, clock: Clock, open_port: OpenPort) -> Any:
    link = Link(str(settings.port), settings.baud_rate, clock, open_port)
    if settings.board == "text":
        return TextBoard(link, settings.geometry, settings.text.format).connect()
    return (RislinkBoard if settings.board == "rislink" else OpenSourceRis)(link, settings.geometry).connect()


def _plug_in(settings: SurfaceSettings) -> Any:
    board = load_function(settings.board, "board", keep_folder=True)(settings)
    if not callable(getattr(board, "show", None)):
        raise InputError(f"{settings.board} must return an object with a method show(pattern)")
    return board if _has_timer(board) else OwnBoard(board)
