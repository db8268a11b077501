"""A cycle as it is stored: its JSON line, and the arrays beside it."""

import time
from dataclasses import dataclass, field
from typing import Any

from testbed.lab.capture import Capture
from testbed.records.cycle import SolverInput


@dataclass(frozen=True, eq=False)
class Entry:
    line: dict[str, Any]
    solver_input: SolverInput | None = None
    captures: list[Capture] = field(default_factory=list)
    ended_utc_s: float = field(default_factory=time.time)
    """By the computer's calendar clock, when the cycle was handed over."""
