"""What one cycle hands to records, telemetry and displays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Capture:
    """Raw samples of one link, and what the surface showed meanwhile."""

    link: int
    """The row of `Channels.links`: 0 is heard by the relay, 1 and 2 by the destination."""
    samples: np.ndarray
    patterns: np.ndarray
    """(P, G) states of the groups: one pattern, or one period of a sweep that repeats from an unknown start."""
    dwell_s: float | None
    """The sweep's nominal time per pattern; None for one pattern."""
    dc: complex
    """The receiver's DC spur with every transmitter muted."""
    noise_power: float
    """The receiver's noise per subcarrier with every transmitter muted."""

    def centred(self) -> np.ndarray:
        """The samples without the DC spur."""
        return np.asarray(self.samples, np.complex64) - np.complex64(self.dc)


@dataclass(frozen=True, eq=False)
class SolverInput:
    """All that `solve` was given besides the bench's settings, so that a replay can repeat its answer."""

    links: np.ndarray
    """(case + 1, N, G + 1) estimated gains of the G groups, for `Channels.from_links`."""
    groups: np.ndarray
    """(M,) each element's group; -1 for a dead element, which is sent state 0."""
    start: np.ndarray | None
    """(2, G) reflection."""
    seed: int


@dataclass(frozen=True, eq=False)
class Cycle:
    line: dict[str, Any]
    """The cycle's line of cycles.jsonl."""
    solver_input: SolverInput | None = None
    """None when the sounding failed."""
    captures: list[Capture] = field(default_factory=list)
    shown_s: tuple[float, ...] = ()
    """A moment at which the board showed each slot's final pattern; empty in a failed cycle."""
