"""What the loop is handed: something to sound with, to push to, to measure with, and to wait on.

`stages_of` makes them from a lab's `Parts`. To change one, give the loop `replace(stages_of(parts), sounder=...)`.
Any of them may raise OSError, which costs the loop one cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from firmware_iface.clock import Clock
from testbed.experiments.loop.answer import Answer
from testbed.lab.parts import Parts
from testbed.lab.planning.plan import Plan
from testbed.lab.reading import Reading
from testbed.lab.settings import Settings
from testbed.lab.sounders.protocol import Lap, Sounding


class LoopSounder(Protocol):
    @property
    def plan(self) -> Plan:
        """Of the next sounding."""

    @property
    def period_s(self) -> float:
        """The expected time from push to push, with no waiting and no measuring between them."""

    def sound(self, shown: Answer | None, lap: Lap, limit_s: float) -> Sounding:
        """One sounding, good or not. `shown` is what the board holds, if that is known."""

    def learn(self, spent_s: float | None, surface_snr: float, decay: float | None) -> None:
        """Takes in a cycle's time without the solver's, if that was measured, `Csi.surface_snr` and `Csi.decay`."""

    def can_verify(self, plan: Plan) -> bool:
        """Whether the next sounding should stand in for measuring an answer that came from this plan."""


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

    def take_delivered_bits(self) -> int | None:
        """The user's bits handed over since the last call. None with no data."""


@dataclass(frozen=True)
class Stages:
    settings: Settings
    clock: Clock
    sounder: LoopSounder
    pusher: Pusher
    gauge: Gauge
    waiter: Waiter
    silence: Callable[[], None]
    """Mutes what can be reached, after a failure. It raises nothing."""
    payload: Callable[[Answer], dict[str, Any]] | None = None
    """Sends one test packet under each answer, and reports on it."""


def stages_of(parts: Parts) -> Stages:
    on_lab = _OnLab(parts)
    return Stages(parts.settings, parts.clock, on_lab, on_lab, on_lab, on_lab, parts.acquirer.silence)


class _OnLab:
    """All four stages on a bench that carries no data."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self.push_s = parts.costs.load_s
        self.name = "pilots" if parts.costs.reading == "pilots" else "instrument"

    @property
    def plan(self) -> Plan:
        return self._parts.sounder.forecast.plan

    @property
    def period_s(self) -> float:
        return self._parts.sounder.forecast.period_s

    def sound(self, shown: Answer | None, lap: Lap, limit_s: float) -> Sounding:
        return self._parts.sounder.sound(lap, limit_s)

    def learn(self, spent_s: float | None, surface_snr: float, decay: float | None) -> None:
        sounder = self._parts.sounder
        sounder.learn(sounder.forecast.cycle_s if spent_s is None else spent_s, surface_snr, decay)

    def can_verify(self, plan: Plan) -> bool:
        """Only a sweep: beside any other sounding, measuring costs little."""
        return bool(self.plan.dwell_s) and self._parts.sounder.forecast.keeps_groups

    def push(self, answer: Answer) -> None:
        self._parts.acquirer.push(answer.states, answer.matching)

    def rest(self) -> None:
        self._parts.acquirer.select(0)

    def measure(self, answer: Answer) -> Reading:
        return self._parts.acquirer.measure(self._parts.settings.links)

    def wait(self, shown: Answer | None, until_s: float) -> None:
        if (left_s := until_s - self._parts.clock.now_s()) > 0:
            self._parts.clock.sleep(left_s)

    def take_delivered_bits(self) -> None:
        return None
