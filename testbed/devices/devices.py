"""All that the loop can touch."""

from dataclasses import dataclass

from firmware_iface import Board
from firmware_iface.clock import Clock
from testbed.devices.radios.radio import Radio


@dataclass(frozen=True)
class Devices:
    radios: dict[str, Radio]
    """By role: source, relay, destination."""
    board: Board
    clock: Clock
