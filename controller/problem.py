"""What every method is given, and what it returns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.matching.exact import match_exact
from controller.rate import snrs, sum_bits


@dataclass(frozen=True, eq=False)
class Solution:
    """One answer. `sum_bits` is the value of exactly these reflections and this matching."""

    reflection: np.ndarray
    """(2, M) complex: slot 1, slot 2."""
    states: np.ndarray | None
    """(2, M) int, or None for continuous phases."""
    matching: np.ndarray
    """(N,) int: first-hop subcarrier p is forwarded on matching[p]."""
    sum_bits: float
    status: str = "done"
    """`done`, `time-limit`, `inaccurate` if a convex step fell short of its tolerance, or `solver-failed`."""
    history: tuple[float, ...] = ()
    """The best sum_bits after each iteration."""
    relaxation_gap_db: float | None = None
    """How far the solved relaxation P5 can be under its optimum, in dB per subcarrier: the widest certified gap of any
    round. None if the method has no certificate, or had no time for a round."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The checked arguments of `solve`."""

    links: np.ndarray
    """As `Channels.links`. In case 1 the overheard row must be ignored."""
    case: int
    table: np.ndarray | None = None
    """Each state's reflection, or None for continuous phases."""
    start: np.ndarray | None = None
    """A (2, M) reflection to start from."""
    deadline_s: float = np.inf
    """On the `time.perf_counter` clock."""
    seed: int = 0
    model: Path | None = None

    def solution(self, reflection: np.ndarray, states: np.ndarray | None = None) -> Solution:
        """These reflections with their exact matching."""
        snr = snrs(self.links, reflection, self.case)
        matching = match_exact(snr)
        value = sum_bits(snr, matching)
        return Solution(reflection, states, matching, value, history=(value,))
