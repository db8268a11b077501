"""All that a lab can touch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_iface import Board, BoardError
from firmware_iface.clock import Clock
from testbed.devices.instruments.instrument import Generator, Instrument, ToneGenerator
from testbed.devices.radios.radio import Radio


@dataclass(frozen=True)
class Devices:
    radios: dict[str, Radio]
    """By role. On a plain link both roles may be one radio."""
    board: Board
    clock: Clock
    instrument: Instrument | None = None
    """In place of a plain link's destination radio."""
    generator: Generator | None = None
    """The instrument's source: itself, a signal generator or the source radio. None if it is worked by hand."""


def sort_devices(opened: Mapping[str, Any], board: Board, clock: Clock) -> Devices:
    """From each role's device, whatever its kind."""
    radios = {role: device for role, device in opened.items() if hasattr(device, "capture")}
    source, destination = opened.get("source"), opened.get("destination")
    if not isinstance(destination, Instrument):
        return Devices(radios, board, clock)
    generator = ToneGenerator(radios["source"]) if "source" in radios else source or destination
    return Devices(radios, board, clock, destination, generator if isinstance(generator, Generator) else None)


class AbsentBoard:
    """Takes the place of a board that could not be opened, so that `doctor` can still check the radios."""

    def __init__(self, error: Exception) -> None:
        self._reason = str(error)

    def show(self, pattern: np.ndarray) -> None:
        raise BoardError(self._reason)

    def load(self, patterns: np.ndarray) -> None:
        raise BoardError(self._reason)

    def select(self, slot: int) -> None:
        raise BoardError(self._reason)

    def close(self) -> None:
        """There is no port to release."""
