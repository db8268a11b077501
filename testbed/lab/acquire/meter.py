"""What reads a link under the pattern that is shown: radios by their pilots, or an instrument."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from testbed.bench.topology import Link
from testbed.lab.acquire.lag import Lag
from testbed.lab.capture import Capture


@dataclass(frozen=True, eq=False)
class Measurement:
    """One link under one pattern."""

    link: Link
    response: np.ndarray
    """(N,) complex amplitudes over the noise; or (1,), where one power stands for the whole band."""
    sinr: np.ndarray
    """(N,) linear, over the noise and the steady interference."""
    variance: float
    """Of the noise in `response`."""
    time_s: float
    """When it had been heard, on the bench's clock."""
    clipped: bool = False
    jammed: bool = False
    """Whether bursts of interference destroyed every try."""
    lost: float = 0.0
    """The share of all its tries that bursts destroyed."""
    doubt: str | None = None
    """Any other reason why it may be wrong, with the cure."""
    capture: Capture | None = None
    """The raw samples, which an instrument does not give."""
    signal_power: float = 0.0
    """Of the pilots in those samples, with 1 as full scale."""

    @property
    def spoilt(self) -> bool:
        return self.clipped or self.jammed

    @property
    def trusted_sinr(self) -> np.ndarray:
        """NaN if it is spoilt."""
        return self.sinr.astype(float) + (np.nan if self.spoilt else 0)


class Meter(ABC):
    """`Transceivers` or `InstrumentMeter`. Nothing is on the air outside `sending`."""

    doubt: str | None = None
    """Why every reading may be wrong at present, with the cure."""
    lag = Lag()
    """What `read` waits out first."""
    may_repeat = False
    """Whether two true readings can be equal, as rounded ones are."""

    @abstractmethod
    def sending(self, slot: int) -> AbstractContextManager[None]: ...

    @abstractmethod
    def read(self, links: Sequence[Link], samples: int = 0) -> list[Measurement]:
        """Of one slot's links, inside `sending`. Nothing in it is older than this call."""

    @abstractmethod
    def silence(self) -> None:
        """After a failure. It raises nothing."""

    def adjust(self, samples: int = 0) -> bool:
        """Keeps gains and noise floors up to date, before captures of so many samples. Whether a gain moved."""
        return False

    def is_stale(self, heard: Measurement) -> bool:
        """Inside `sending`: whether this reading, just taken under a new pattern, may show an earlier one."""
        return False


def first_doubt(heard: Sequence[Measurement]) -> str | None:
    return next((one.doubt for one in heard if one.doubt), None)
