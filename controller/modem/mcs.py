"""The modulation and coding schemes, and choosing one."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from controller.modem.constellation import GRADES_DB, WIDTHS, constellation


@dataclass(frozen=True)
class Mcs:
    modulation: str
    code_rate: Fraction
    sinr_db: float
    """The `Frame.sinr`, equal on all subcarriers, at which nine frames of 3 ms in ten arrive."""

    def __hash__(self) -> int:
        return hash((self.modulation, self.bits))  # a fraction's own hash is slow

    @property
    def width(self) -> int:
        """Coded bits in one subcarrier of one symbol."""
        return WIDTHS[self.modulation]

    @cached_property
    def bits(self) -> float:
        """Information bits in one subcarrier of one symbol."""
        return float(self.width * self.code_rate)

    def __str__(self) -> str:
        return f"{self.modulation} {self.code_rate}"


# Measured by `python -m testbed.benchmark.modem --thresholds`. A header names a scheme by its place here.
_NEEDS_DB = {
    "bpsk": {"1/2": -1.0, "3/4": 1.8},
    "qpsk": {"1/2": 1.7, "2/3": 3.7, "3/4": 4.7, "5/6": 6.0},
    "16qam": {"1/2": 6.9, "7/12": 8.2, "2/3": 9.5, "3/4": 10.8, "5/6": 12.3},
    "64qam": {"5/8": 13.8, "2/3": 14.6, "17/24": 15.4, "3/4": 16.2, "19/24": 17.1, "5/6": 18.0},
    "256qam": {"2/3": 19.4, "17/24": 20.4, "3/4": 21.4, "19/24": 22.4, "5/6": 23.4, "7/8": 24.5, "11/12": 25.8},
}
MCS = tuple(Mcs(name, Fraction(rate), need) for name, rates in _NEEDS_DB.items() for rate, need in rates.items())


def choose_mcs(sinr: np.ndarray, margin_db: float = 0.0) -> Mcs:
    """The quickest scheme that (N,) linear SINRs carry with a margin, or else the slowest.

    A codeword is spread over all subcarriers, so what counts is the mean of their mutual information.
    """
    sinr_db = 10 * np.log10(np.fmax(sinr, 1e-9)) - margin_db
    carried: dict[str, float] = {}
    for mcs in reversed(MCS):
        capacities = constellation(mcs.modulation).capacities
        if mcs.modulation not in carried:
            carried[mcs.modulation] = float(np.interp(sinr_db, GRADES_DB, capacities).mean())
        if carried[mcs.modulation] >= np.interp(mcs.sinr_db, GRADES_DB, capacities):
            return mcs
    return MCS[0]
