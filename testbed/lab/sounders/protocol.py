"""What the loop needs of whatever learns the channel for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from controller.estimation.estimate import Estimate, Rejected
from testbed.bench.topology import Link
from testbed.lab.acquire.meter import Measurement
from testbed.lab.capture import Capture
from testbed.lab.estimators import Clipped
from testbed.lab.planning.plan import Plan
from testbed.lab.reading import Reading

Lap = Callable[[str], None]
"""Charges the time since its last call to a stage."""


def untimed(stage: str) -> None:
    """The `Lap` of a sounding that belongs to no cycle."""


@dataclass(frozen=True, eq=False)
class Sounding:
    """What one sounding learnt. A link has either an estimate or a reason why not."""

    plan: Plan
    captures: dict[Link, list[Capture]] = field(default_factory=dict)
    times_s: dict[Link, float] = field(default_factory=dict)
    """The moment that each link's estimate stands for."""
    estimates: dict[Link, Estimate] = field(default_factory=dict)
    rejections: dict[Link, Rejected] = field(default_factory=dict)
    lost: dict[Link, float] = field(default_factory=dict)
    """The share of each link's pilots that bursts of interference destroyed."""
    earlier_readings: dict[Link, int] = field(default_factory=dict)
    """Of a sequential sounding: how many readings of earlier ones each estimate also rests on."""
    doubts: list[str] = field(default_factory=list)
    reading: Reading | None = None
    """Of the pushed patterns, if the sounding showed those too."""

    def keep(self, heard: Sequence[Measurement], time_s: float) -> None:
        """Notes all but the estimate, of one link's measurements."""
        link = heard[0].link
        self.captures[link] = [one.capture for one in heard if one.capture]
        self.times_s[link] = time_s
        self.lost[link] = sum(one.lost for one in heard) / len(heard)
        self.doubts.extend(one.doubt for one in heard if one.doubt)

    @property
    def doubt(self) -> str | None:
        """Why the estimates may be wrong although none was rejected."""
        return self.doubts[0] if self.doubts else None

    @property
    def failed(self) -> list[Link]:
        """The links that make it useless. One that is only overheard and too weak to find is taken as zero."""
        return [link for link, error in self.rejections.items() if link.hop or isinstance(error, Clipped)]

    @property
    def lost_share(self) -> float:
        """The mean of `lost` over the links."""
        return round(sum(self.lost.values()) / max(len(self.lost), 1), 4)

    @property
    def origin(self) -> dict[str, Any]:
        """What produced the estimates, as fields of a `Cycle`."""
        plan = self.plan
        grouped = plan.count < np.count_nonzero(plan.groups >= 0)
        return {
            "grouping": "measured" if plan.suited else "blocks" if grouped else None,
            "readings": None if plan.dwell_s else plan.patterns,
            "earlier_readings": min((count for link, count in self.earlier_readings.items() if link.hop), default=None),
        }

    @property
    def notes(self) -> list[str]:
        return [
            f"{link.title}{'' if link in self.failed else ' taken as zero'}: {error}"
            for link, error in self.rejections.items()
        ]


@dataclass(frozen=True)
class Forecast:
    """The next sounding, and what it is expected to cost."""

    plan: Plan
    cycle_s: float
    """From its first pilot to the push, without the solver."""
    period_s: float
    """From push to push, with the cycles back to back and no pilots between them."""
    shortest_coherence_s: float
    """The shortest coherence time that such cycles can follow."""
    keeps_groups: bool = True
    """Whether its groups will be those of the last sounding, so that it can judge the last answer."""


class Sounder(Protocol):
    @property
    def forecast(self) -> Forecast: ...

    def sound(self, lap: Lap = untimed, limit_s: float = math.inf) -> Sounding:
        """The next sounding, good or not. The surface may be left on its training patterns.

        What bursts destroy is captured again while that fits within `limit_s` of the first pilot.
        """

    def learn(self, spent_s: float, snr: float, decay: float | None) -> None:
        """Takes in a cycle's time without the solver's, the weakest hop's SNR, and `Coherence.decay`."""
