"""Several boards as one surface."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from firmware_iface.board import Board, BoardError
from firmware_iface.clock import Clock
from firmware_iface.wiring import checked_states


def on_each_panel(jobs: Mapping[str, Callable[[], object]], clock: Clock) -> None:
    """Runs every panel's job, by its name, in parallel and to its end. One BoardError names all that failed."""
    failures: dict[str, OSError] = {}

    def attempt(name: str) -> None:
        try:
            jobs[name]()
        except OSError as error:
            failures[name] = error

    clock.in_parallel([partial(attempt, name) for name in jobs])
    if failures:
        raise BoardError("\n".join(f"{name}: {failures[name]}" for name in jobs if name in failures))


class PanelledBoard:
    """A `Board` whose calls return once every panel has confirmed its part.

    It offers no timed sweep. Each panel would start its own up to a USB frame apart from the others and count time
    by its own resonator, so that within one capture the panels would show different rows.
    """

    def __init__(
        self,
        boards: Mapping[str, Board],
        elements: Mapping[str, np.ndarray],
        bits: int,
        clock: Clock,
        close: Callable[[], None],
    ) -> None:
        """Both mappings are by panel's name. `elements` holds the indices of its part of a whole pattern."""
        self._panels = [(name, boards[name], part) for name, part in elements.items()]
        self._count, self._bits, self._clock, self._close = sum(map(len, elements.values())), bits, clock, close

    def show(self, pattern: np.ndarray) -> None:
        states = checked_states(pattern, (self._count,), self._bits)
        self._on_each(lambda board, part: board.show(states[part]))

    def load(self, patterns: np.ndarray) -> None:
        states = checked_states(patterns, (2, self._count), self._bits)
        self._on_each(lambda board, part: board.load(states[:, part]))

    def select(self, slot: int) -> None:
        self._on_each(lambda board, part: board.select(slot))

    def close(self) -> None:
        self._close()

    def _on_each(self, call: Callable[[Board, np.ndarray], None]) -> None:
        on_each_panel({name: partial(call, board, part) for name, board, part in self._panels}, self._clock)
