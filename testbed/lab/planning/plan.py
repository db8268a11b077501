"""What a bench's calls cost, and one way of sounding it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from firmware_iface.walsh_sweep import BLOCK_ROWS

MAX_SWEEP_SAMPLES = 2**21
NEAR_THE_ANSWER = ("probes", "around")  # soundings that show the pushed pattern itself, and no random one


@dataclass(frozen=True)
class Costs:
    """Seconds on the bench's clock."""

    switch_s: float
    """One transmitter on or off."""
    capture_s: float
    """A capture's latency."""
    sample_s: float
    """Each sample of a capture: taking it and moving it."""
    show_s: float
    load_s: float
    reading: Literal["pilots", "power", "response"] = "pilots"
    """What a capture gives. An instrument's is one power, or responses that share a phase with all the others."""
    reading_symbols: int = 0
    """The pilot symbols that an instrument's reading is as good as."""


@dataclass(frozen=True, eq=False)
class Plan:
    groups: np.ndarray
    """(M,) each element's group; -1 if dead."""
    count: int
    """Of groups."""
    patterns: int
    symbols: int
    """Pilot symbols per pattern."""
    samples: int
    """Per capture."""
    dwell_s: float | None
    """None for one capture per pattern."""
    cycle_s: float
    """As the measured costs predict it."""
    settle_s: float = 0.0
    """The part of each dwell that is left for the elements to settle."""
    sequential: bool = False
    """Whether each pattern is chosen from the readings before it. Its estimates are then not tracked."""
    suited: bool = False
    """Whether the groups were shaped by a measurement, and are not plain blocks."""
    probed: bool = False
    """Whether its patterns are small changes to the pushed one, made while data flows."""
    around: bool = False
    """Whether it sweeps half of the elements around the pushed pattern. Its estimates are then not tracked."""

    @property
    def sounding(self) -> str:
        if self.probed or self.around:
            return "probes" if self.probed else "around"
        return "sweep" if self.dwell_s else "sequential" if self.sequential else "stepped"


def sweep_rows(groups: int) -> int:
    return max(BLOCK_ROWS, 1 << (groups - 1).bit_length())
