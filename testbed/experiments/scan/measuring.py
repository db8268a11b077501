"""Each pattern's SNRs, by the board's timer where it has one, and otherwise by one capture a pattern."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from testbed.bench.topology import Link
from testbed.lab.acquire.timed_list import TimedList
from testbed.lab.parts import Parts
from testbed.lab.reading import to_db

BLOCK_SWEEPS = 20  # starting and ending a block costs about as much as one sweep
STEPPED_BLOCK = 20  # patterns: the reference then takes 5% of the time
# Another pass by the timer is quicker than one capture a pattern for so many patterns, if it gives this share of them.
FEWEST_SWEPT, LEAST_YIELD = 4, 0.3


@dataclass(eq=False)
class Measured:
    """One pattern, in the fields of a `ScanLine`. Each dictionary is by the link's name."""

    snr_db: dict[str, np.ndarray] = field(default_factory=dict)
    measured_by: dict[str, str] = field(default_factory=dict)
    time_s: float = 0.0
    """When its last link was heard, on the bench's clock."""
    clipped: bool = False
    jammed: bool = False
    doubtful: bool = False


class ListMeter:
    def __init__(self, parts: Parts, links: Sequence[Link], rng: np.random.Generator) -> None:
        self._acquirer = parts.acquirer
        self._links = links
        self._timed = TimedList.of(parts.acquirer, parts.costs, parts.sounder.forecast.plan, rng)
        self.block = BLOCK_SWEEPS * self._timed.patterns_a_sweep if self._timed else STEPPED_BLOCK
        """How many patterns to give `measure` at a time."""

    def measure(self, patterns: np.ndarray) -> Iterator[Measured]:
        """Of (P, M) patterns, in order. Whatever a sweep did not give is measured in a capture of its own."""
        for pattern, measured in zip(patterns, self._by_timer(patterns), strict=True):
            if missing := [link for link in self._links if link.name not in measured.snr_db]:
                self._acquirer.show(pattern)
                # The AGC must not follow weak patterns up: through the ADC's noise, an SNR depends on the gain.
                reading = self._acquirer.measure(missing, focused=False)
                measured.snr_db |= reading.snr_db
                measured.measured_by |= dict.fromkeys(reading.snr_db, "stepped")
                measured.time_s = reading.times_s[-1]
                measured.clipped = reading.clipped
                measured.jammed = reading.jammed
                measured.doubtful |= reading.doubtful
            yield measured

    def _by_timer(self, patterns: np.ndarray) -> list[Measured]:
        """What a pass leaves out is tried again, from the other end so that it falls into other sweeps."""
        found = [Measured() for _ in patterns]
        for slot in sorted({link.slot for link in self._links}) if self._timed else ():
            links = [link for link in self._links if link.slot == slot]
            wanted = list(range(len(patterns)))
            while wanted:
                self._sweep(patterns[wanted], links, [found[index] for index in wanted])
                links = [link for link in links if any(link.name not in one.snr_db for one in found)]
                left = [index for index in wanted if any(link.name not in found[index].snr_db for link in links)]
                wanted = left[::-1] if FEWEST_SWEPT <= len(left) <= (1 - LEAST_YIELD) * len(wanted) else []
        return found

    def _sweep(self, patterns: np.ndarray, links: Sequence[Link], found: Sequence[Measured]) -> None:
        snrs, times_s = cast(TimedList, self._timed).measure(patterns, links)
        for link, rows in zip(links, to_db(snrs), strict=True):
            for measured, snr_db, time_s in zip(found, rows, times_s.tolist(), strict=True):
                if link.name not in measured.snr_db and not np.isnan(snr_db[0]):
                    measured.snr_db[link.name] = snr_db
                    measured.measured_by[link.name] = "sweep"
                    measured.time_s = time_s
                    measured.doubtful |= self._acquirer.doubt is not None
