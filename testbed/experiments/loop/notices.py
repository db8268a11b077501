"""What a run tells its user on the side: how it will sound, and each kind of trouble once."""

from testbed.experiments.loop.shortfall import EXPLANATIONS
from testbed.experiments.loop.verify import CONTRADICTION
from testbed.lab.parts import Parts
from testbed.records.cycle import Cause, Cycle

TOO_FAST_CYCLES = 5  # the first few measure the coherence time roughly


class Notices:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._too_fast = 0

    def watched(self, cycle: Cycle) -> Cycle:
        acquirer = self._parts.acquirer
        followed_s = self._parts.sounder.forecast.shortest_coherence_s
        # A channel that changes completely between two cycles measures as about the time between them.
        shortest_s = max(followed_s, 1.2 * (cycle.period_s or 0))
        if cycle.coherence_s and cycle.coherence_s < shortest_s:
            self._too_fast += 1
            if self._too_fast == TOO_FAST_CYCLES:
                acquirer.notify(
                    f"This bench may not keep up: the channel's coherence time is under {_time(shortest_s)}, "
                    f"and the shortest that it can follow is about {_time(followed_s)}."
                )
        if cycle.shortfall:
            acquirer.warn(cycle.shortfall, EXPLANATIONS[cycle.shortfall])
        if Cause.CONTRADICTED in cycle.causes:
            acquirer.warn(Cause.CONTRADICTED, CONTRADICTION)
        return cycle


def describe_plan(parts: Parts) -> str:
    forecast, settings, reading = parts.sounder.forecast, parts.settings, parts.costs.reading
    plan = forecast.plan
    if plan.sequential:
        text = f"Sounding with {plan.patterns} patterns a slot, each chosen from the readings so far: "
        text += f"about {_time(forecast.cycle_s)} a cycle, plus the fitting."
    else:
        how = "in one capture" if plan.dwell_s else f"one {'capture' if reading == 'pilots' else 'reading'} each"
        text = f"Sounding {plan.count} groups with {plan.patterns} patterns, {how}: "
        text += f"about {_time(forecast.cycle_s)} a cycle. "
        text += f"The shortest coherence time that this can follow is about {_time(forecast.shortest_coherence_s)}."
        if settings.loop.readings:
            text += ' This board has a timer, so loop.readings is not used unless loop.sounding is "stepped".'
    if reading == "power":
        text += " One power stands for every subcarrier."
    if forecast.cycle_s > settings.deadline_s:
        text += (
            f"\nThis bench cannot keep up with a deadline of {_time(settings.deadline_s)}, so its cycles will be late. "
            f"Raise loop.deadline_ms, or lower loop.{'readings' if plan.sequential else 'groups'}."
        )
        if plan.sounding == "stepped":
            text += " With loop.readings, it needs fewer patterns."
    return text


def _time(seconds: float) -> str:
    return f"{seconds * 1e3:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
