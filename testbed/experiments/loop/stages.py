"""What the loop is handed: something to sound with, to push to, to measure with, and to wait on.

`stages_of` makes them from a lab's `Parts`. To change one, give the loop `replace(stages_of(parts), sounder=...)`.
Any of them may raise OSError, which costs the loop one cycle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from firmware_iface.clock import Clock
from testbed.experiments.loop.answer import Answer
from testbed.lab.parts import Parts
from testbed.lab.reading import Reading
from testbed.lab.settings import Settings
from testbed.lab.sounders.around import AroundSounder
from testbed.lab.sounders.protocol import Sounder

RESIZE_CALLS = 4  # round trips to a radio for a capture of a new length: three for the buffer, and its own


class Pusher(Protocol):
    @property
    def push_s(self) -> float:
        """The expected time of a push."""

    def push(self, answer: Answer) -> None:
        """Returns once the board has confirmed it."""

    def rest(self) -> None:
        """Ends the training patterns, when there is no answer to push."""


class Gauge(Protocol):
    @property
    def name(self) -> str:
        """What a cycle gives as `verified_by`."""

    def measure(self, answer: Answer) -> Reading:
        """The SNRs of the links in use, at equal powers, under the answer that has just been pushed."""


class Waiter(Protocol):
    def wait(self, shown: Answer | None, until_s: float) -> None:
        """Spends the time until the next sounding is due, which may be at once."""

    @property
    def finished(self) -> bool:
        """Whether the run's time is up, or its data has arrived."""

    def report(self) -> dict[str, Any]:
        """What it did with the user's data since the last call, as fields of a `Cycle`."""


@dataclass(frozen=True)
class Stages:
    settings: Settings
    clock: Clock
    sounder: Sounder
    pusher: Pusher
    gauge: Gauge
    waiter: Waiter
    silence: Callable[[], None]
    """Mutes what can be reached, after a failure. It raises nothing."""
    may_infer: bool
    """Whether a sweep may stand in for measuring the answer before it. If not, the gauge measures every answer."""
    payload: Callable[[Answer], dict[str, Any]] | None = None
    """Sends one test packet under each answer, and reports on it."""


def stages_of(parts: Parts, seconds: float = math.inf) -> Stages:
    """For a run with no data, which ends after so many seconds from now."""
    settings = parts.settings
    # A user's estimator would be judging itself, and a null is far deeper on an estimate than on the air.
    may_infer = settings.loop.verify == "auto" and not settings.loop.estimator and not settings.seeks_nulls
    on_lab = _OnLab(parts, seconds)
    return Stages(
        settings, parts.clock, AroundSounder(parts), on_lab, on_lab, on_lab, parts.acquirer.silence, may_infer
    )


class _OnLab:
    """The pusher, the gauge and the waiter of a bench that carries no data."""

    def __init__(self, parts: Parts, seconds: float) -> None:
        self._parts = parts
        self._end_s = parts.clock.now_s() + seconds
        self._is_first = True
        self.push_s = parts.costs.load_s
        self.name = "pilots" if parts.costs.reading == "pilots" else "instrument"

    def push(self, answer: Answer) -> None:
        self._parts.acquirer.push(answer.states, answer.matching)

    def rest(self) -> None:
        self._parts.acquirer.select(0)

    def measure(self, answer: Answer) -> Reading:
        """With captures as long as a sweep's, or with short ones, whichever is quicker.

        Short ones need each buffer resized and set back, which on a relay takes one long capture of the noise floor.
        The first answer moves the gains, so it needs that floor anyway.
        """
        settings, costs, plan = self._parts.settings, self._parts.costs, self._parts.sounder.forecast.plan
        slots = len(settings.slots)
        long_s = plan.samples * costs.sample_s
        short_is_quicker = (slots + 1) * RESIZE_CALLS * costs.capture_s + long_s * (slots > 1) < slots * long_s
        samples = 0 if short_is_quicker or self._is_first or not plan.dwell_s else plan.samples
        self._is_first = False
        if settings.seeks_nulls:  # at some receiver the training patterns are the loudest, so the gain must suit them
            for receiver in self._parts.acquirer.radios.receivers.values():
                receiver.leave_room()
        return self._parts.acquirer.measure(settings.links, samples)

    def wait(self, shown: Answer | None, until_s: float) -> None:
        if (left_s := min(until_s, self._end_s) - self._parts.clock.now_s()) > 0:
            self._parts.clock.sleep(left_s)

    @property
    def finished(self) -> bool:
        return self._parts.clock.now_s() >= self._end_s

    def report(self) -> dict[str, Any]:
        return {}
