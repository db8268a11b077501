"""What every method is given, and what it returns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.matching.exact import match_exact
from controller.rate import snrs, sum_bits


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns: a pattern for each slot, the matching, and the rate that they give."""

    reflection: np.ndarray
    """(2, M) complex reflection coefficients, a row for each slot; (1, M) on a plain link."""
    states: np.ndarray | None
    """The state numbers that give `reflection`, from 0 and in the same shape; None for continuous phases."""
    matching: np.ndarray
    """(N,) integers from 0: first-hop subcarrier `p` is forwarded on subcarrier `matching[p]`."""
    sum_bits: float
    """The sum over subcarrier pairs of log2(1 + SNR), in bits per OFDM symbol, for exactly this answer."""
    status: str = "done"
    """`done`, `time-limit`, `inaccurate` if a convex step fell short of its tolerance, or `solver-failed`."""
    history: tuple[float, ...] = ()
    """The best sum_bits after each iteration."""
    relaxation_gap_db: float | None = None
    """How far the solved semidefinite relaxation can be under its optimum, in dB per subcarrier: the widest certified
    gap of any round. None if the method has no certificate, or had no time for a round."""
    allocation: np.ndarray | None = None
    """What `power` returns; None for equal powers."""
    worth: float | None = None
    """What `value` returns, where the objective is not `sum_bits`."""

    @property
    def power(self) -> np.ndarray:
        """(slots, N) each sender's weights on its own subcarriers, with a mean of at most 1. Equal powers are all 1."""
        return np.ones((len(self.reflection), len(self.matching))) if self.allocation is None else self.allocation

    @property
    def value(self) -> float:
        """The objective for exactly this answer."""
        return self.sum_bits if self.worth is None else self.worth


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
