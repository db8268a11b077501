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


# Measured by `python -m testbed.benchmark.modem`. A header names a scheme by its place here.
_NEEDS_DB = {
    "bpsk": {"1/2": -1.8, "2/3": 0.1},
    "qpsk": {"1/2": 1.2, "2/3": 3.1, "3/4": 4.1, "5/6": 5.3},
    "16qam": {"1/2": 6.4, "7/12": 7.7, "2/3": 8.9, "3/4": 10.2, "5/6": 11.5},
    "64qam": {"5/8": 13.0, "2/3": 13.9, "17/24": 14.6, "3/4": 15.4, "19/24": 16.2, "5/6": 17.1},
    "256qam": {"2/3": 18.6, "17/24": 19.5, "3/4": 20.5, "19/24": 21.5, "5/6": 22.6, "7/8": 23.7, "11/12": 24.9},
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
