"""What a lab needs in order to measure a link under the pattern that is shown: radios' pilots, or an instrument."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from testbed.bench.topology import Link


class Measurement(Protocol):
    """One link under one pattern."""

    @property
    def link(self) -> Link: ...

    @property
    def sinr(self) -> np.ndarray:
        """(N,) linear."""

    @property
    def variance(self) -> float:
        """Of the noise in a response whose square is `sinr`."""

    @property
    def clipped(self) -> bool: ...

    @property
    def jammed(self) -> bool:
        """Whether bursts of interference destroyed it."""

    @property
    def lost(self) -> float:
        """The share of its tries that bursts destroyed."""


class Meter(Protocol):
    """`Transceivers` or `InstrumentMeter`. Nothing is on the air outside `sending`."""

    def sending(self, slot: int) -> AbstractContextManager[None]: ...

    def read(self, links: Sequence[Link]) -> Sequence[Measurement]:
        """Of one slot's links, inside `sending`. Nothing in it is older than this call."""

    def measure(self, links: Sequence[Link]) -> Sequence[Measurement]:
        """Sends and reads."""

    def adjust(self, count: int = 0) -> bool:
        """Keeps gains and noise floors up to date, before captures of `count` samples. Whether a gain moved."""

    def forget_floors(self) -> None: ...

    def silence(self) -> None:
        """After a failure. It raises nothing."""
