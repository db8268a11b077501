"""What the link asks of whatever carries its frames: `Flow` on a plain link that streams, and otherwise `Turns`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from testbed.bench.topology import Link
from testbed.experiments.link.turn import Heard
from testbed.experiments.loop.answer import Answer
from testbed.lab.reading import to_db


@dataclass(frozen=True)
class Probes:
    start: Callable[[], None]
    """Starts the board's probes of the pattern that it shows."""
    span_s: float
    """How long each hop must be heard under them."""
    limit_s: float
    """The time allowed from the first probe to the last frame."""
    period_s: float
    """The time that is planned from this probing to the next."""


@dataclass(frozen=True, eq=False)
class Listened:
    """The frames of a stretch in which the surface showed one answer, probed or not."""

    heard: dict[Link, list[Heard]] = field(default_factory=dict)
    first_places: dict[Link, int] = field(default_factory=dict)
    """In each link's stream, where the stretch begins."""
    shown_s: list[float] = field(default_factory=list)
    """For each slot, a moment at which its pattern was shown with no probe."""

    def snr_db(self, links: Sequence[Link]) -> dict[str, np.ndarray]:
        """(N,) by the link's name, as a mean over its frames. A link that heard none is left out."""
        frames = {link.name: [one.frame for one in self.heard[link]] for link in links}
        return {name: to_db(np.mean([frame.snr for frame in own], axis=0)) for name, own in frames.items() if own}


class Carrier(Protocol):
    changeover_s: float
    """The time without data in each call of `listen`."""

    @property
    def busy_share(self) -> float:
        """The part of a long `carry` in which data is on the air."""

    @property
    def least_listen_s(self) -> float:
        """The time with data in a `listen` with no probes."""

    def carry(self, answer: Answer, until_s: float) -> None:
        """Carries data under the answer that the board holds, until that time or the traffic's end."""

    def listen(self, answer: Answer, probes: Probes | None = None) -> Listened:
        """Carries data until each hop has been heard, or should have been."""

    def pause(self) -> None:
        """Lets what is on its way arrive, and leaves the radios muted and free."""

    def abort(self) -> None:
        """As `pause`, after a failure: it waits for nothing, and raises nothing."""


def power_of(answer: Answer, slot: int) -> np.ndarray | None:
    return None if answer.power is None else answer.power[slot]
