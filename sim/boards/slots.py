"""A rislink board whose two slots are watched by the scorer, and may not be what the board says they are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmware_iface.clock import Clock
from firmware_iface.driver import Geometry
from firmware_iface.frames import Command, Status
from sim.boards.rislink import RislinkTwin
from sim.boards.twin import OnLatch
from sim.faults import BoardLie


@dataclass(frozen=True)
class Slots:
    on_load: Callable[[np.ndarray], None] = lambda patterns: None
    """Told, at each LOAD, the (2, M) states that selecting each slot will really latch."""
    lie: BoardLie | None = None
    honest_loads: int = 0
    """The lie begins after so many."""


class WatchedRislink(RislinkTwin):
    """A lie spoils only what LOAD and SELECT latch. Replies, read-backs, SHOW and sweeps stay right."""

    def __init__(self, geometry: Geometry, clock: Clock, on_latch: OnLatch, clock_error: float, slots: Slots) -> None:
        self._slots = slots
        self._loads = 0
        super().__init__(geometry, clock, on_latch, clock_error)

    def _reset(self) -> None:
        super()._reset()
        self._outputs = np.zeros((2, self.geometry.elements), int)
        self._selected: int | None = None  # None while the pattern of a SHOW is latched

    def _execute(self, command: int, payload: bytes) -> bytes | Status:
        result = super()._execute(command, payload)
        if isinstance(result, Status):
            return result
        if command == Command.LOAD:
            self._loads += 1
            self._outputs = self._outputs_of(self._unpack(payload))
            self._slots.on_load(self._outputs)
            self._selected = 0
        elif command == Command.SELECT:
            self._selected = payload[0]
        elif command == Command.SHOW:
            self._selected = None
        return result

    def _latch(self, pattern: np.ndarray) -> None:
        super()._latch(self._outputs[self._selected] if self._is_lying and self._selected is not None else pattern)

    @property
    def _is_lying(self) -> bool:
        return self._slots.lie is not None and self._loads > self._slots.honest_loads

    def _outputs_of(self, loaded: np.ndarray) -> np.ndarray:
        match self._slots.lie if self._is_lying else None:
            case "zeros":
                return np.zeros_like(loaded)
            case "frozen":
                return self._outputs
            case "stuck-slot":
                return loaded[[0, 0]]
            case "swapped-slots":
                return loaded[::-1]
        return loaded
