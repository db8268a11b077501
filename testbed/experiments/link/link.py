"""The loop's stages on a bench that carries data: the same loop, with frames on the air while it waits and measures."""

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from controller import InputError
from controller.estimation.estimate import Interfered
from controller.modem import warm_up
from controller.tracking import doppler
from testbed.experiments.link.air import Streams, air_of
from testbed.experiments.link.carrier import Carrier
from testbed.experiments.link.ends import Ends
from testbed.experiments.link.flow import Flow
from testbed.experiments.link.planning import LinkPlanner
from testbed.experiments.link.probing import Probing
from testbed.experiments.link.traffic import Traffic
from testbed.experiments.link.turns import Turns
from testbed.experiments.loop.answer import Answer
from testbed.experiments.loop.stages import Stages
from testbed.lab.parts import Parts
from testbed.lab.reading import Reading, to_db
from testbed.lab.sounders.protocol import Forecast, Lap, Sounding, untimed

GAIN_CHECK_S = 0.25  # between two steps of the AGC, in a long wait
FLOOR_AGE_S = 5.0  # a new noise floor needs silence, which costs 1% of the time at this spacing
THREAD_SWITCH_S = 5e-4  # a driver's threads need the interpreter for every block, and would wait 5 ms for it
UNHEARD = "no frame arrived, so the SNRs are unknown; `ris-testbed doctor` looks for the cause"


class DataLink:
    """The sounder, the pusher, the gauge and the waiter of a loop that carries `traffic`.

    With `loop.period_ms` at 0 it plans its own period, and probes inside the data where that delivers more. Otherwise
    it stops the data for a full sounding at that period.
    """

    name = "data"

    def __init__(self, parts: Parts, traffic: Traffic, seconds: float = math.inf) -> None:
        settings = parts.settings
        if not parts.acquirer.radios.receivers:
            raise InputError("data needs radios, since an instrument receives none; leave out the data's flags")
        if settings.topology == "broadcast":
            raise InputError('data crosses a relay or a plain link, not a broadcast; set topology = "link"')
        warm_up()
        doppler.kernels()  # the tracker's too, before the data's time runs
        self._parts = parts
        self._clock = parts.clock
        self._air, self._why_bursts = air_of(parts)
        self.ends = Ends(traffic, settings, parts.clock, seconds)
        self._carrier: Carrier
        if isinstance(self._air, Streams) and len(settings.slots) == 1:
            self._carrier = Flow(parts, self._air, self.ends)
        else:
            self._carrier = Turns(parts, self._air, self.ends)
        self._planner = LinkPlanner(parts, self._carrier)
        self._is_planned = not settings.loop.period_ms
        self._may_probe = self._is_planned and isinstance(self._air, Streams) and not settings.loop.estimator
        self._probing: Probing | None = None
        self._rounds = 0  # of probes in the next sounding; 0 for a full one
        self._shown: Answer | None = None
        self._sounding: Sounding | None = None
        self._sounded_s = self._floor_s = parts.clock.now_s()
        self._paused_s: float | None = None
        self.push_s = parts.costs.load_s
        self._switch_s = sys.getswitchinterval()
        sys.setswitchinterval(THREAD_SWITCH_S)

    def stages(self) -> Stages:
        return Stages(self._parts.settings, self._clock, self, self, self, self, self.silence, may_infer=False)

    def describe(self) -> str:
        how = f"in bursts, because {self._why_bursts}" if self._why_bursts else "in streams"
        return f"Carrying the data {how}. Acknowledgements go through the controller, and not over the air."

    @property
    def forecast(self) -> Forecast:
        full, pace = self._parts.sounder.forecast, self._planner.pace
        period_s = pace.period_s if self._is_planned else pace.way.shortest_s
        if self._rounds and self._probing:
            return replace(full, plan=self._probing.plan, period_s=period_s, keeps_groups=True)
        return replace(full, period_s=period_s)

    def sound(self, lap: Lap = untimed, limit_s: float = math.inf) -> Sounding:
        self._sounded_s = self._clock.now_s()
        if self._planner.is_stale(self._sounded_s):
            self._rounds = 0
        if self._rounds and self._probing and self._shown:
            sounding = self._probing.sound(self._carrier, self._shown, self._planner.pace, lap, limit_s)
            self.ends.counts.probed_s += self._probing.probed_s
            span_s = len(self._parts.settings.slots) * self._rounds * self._probing.round_s
            self._planner.probed(not sounding.failed, self._probing.probed_s - span_s - self._carrier.changeover_s)
        else:
            sounding = self._sound_fully(lap, limit_s)
        # Lost frames say nothing against the pattern, so they earn one more try. Otherwise the track is lost.
        was_unlucky = all(isinstance(sounding.rejections[link], Interfered) for link in sounding.failed)
        if sounding.failed and (not was_unlucky or (self._sounding and self._sounding.failed)):
            self._rounds = 0
        self._sounding = sounding
        return sounding

    def learn(self, spent_s: float, snr: float, decay: float | None) -> None:
        full, hops, sounding = self._parts.sounder, self._parts.settings.hops, self._sounding
        assert sounding
        full.learn(full.forecast.cycle_s if sounding.plan.probed else spent_s, snr, decay)
        self._planner.watch(sounding.estimates[hops[0]], sounding.times_s[hops[0]])
        if self._shown:
            focused = self._shown.predicted_snr[: len(hops)].mean(axis=1)
            estimate = sounding.estimates[hops[int(focused.argmin())]]
            distortion = self.ends.rates.distortion
            self._rounds = self._planner.plan(estimate, focused.min(), distortion, decay, self._probing).way.rounds
            self.ends.rates.is_cautious = bool(self._rounds) and not sounding.plan.probed

    def push(self, answer: Answer) -> None:
        self._parts.acquirer.push(answer.states, answer.matching)
        self._shown = answer
        if self._paused_s is not None:
            self.ends.rates.expect(dict(zip(self._parts.settings.hops, answer.predicted_snr, strict=False)))

    def rest(self) -> None:
        self._parts.acquirer.select(0)

    def measure(self, answer: Answer) -> Reading:
        listened = self._carrier.listen(answer)
        if self._paused_s is not None:
            self._planner.paused(self._clock.now_s() - self._paused_s - self._carrier.least_listen_s)
            self._paused_s = None
        settings = self._parts.settings
        snr_db = {hop.name: to_db(np.zeros(settings.waveform.subcarriers)) for hop in settings.hops}
        snr_db |= listened.snr_db(settings.links)
        is_heard = all(listened.heard[hop] for hop in settings.hops)
        return Reading(snr_db, None, False, tuple(listened.shown_s), doubt=None if is_heard else UNHEARD)

    def wait(self, shown: Answer | None, until_s: float) -> None:
        if self._is_planned and self._sounding and not self._sounding.failed:
            until_s = self._sounded_s + self._planner.pace.period_s
        if not shown:
            return
        self._keep_levels()
        while self._clock.now_s() < until_s and not self.ends.finished and self.ends.is_alive:
            is_last = until_s < self._clock.now_s() + 2 * GAIN_CHECK_S
            self._carrier.carry(shown, until_s if is_last else self._clock.now_s() + GAIN_CHECK_S)
            if is_last:
                break
            self._keep_levels()

    @property
    def finished(self) -> bool:
        return self.ends.finished

    def report(self) -> dict[str, Any]:
        return self.ends.report(self._air.mode, has_underflows=isinstance(self._carrier, Flow))

    def silence(self) -> None:
        self._carrier.abort()
        self._parts.acquirer.silence()
        self._shown = self._paused_s = None
        self._rounds = 0

    def close(self) -> None:
        sys.setswitchinterval(self._switch_s)
        self._carrier.abort()

    def _sound_fully(self, lap: Lap, limit_s: float) -> Sounding:
        self._carrier.pause()
        self._paused_s = self._floor_s = self._clock.now_s()
        if self._shown:
            self._parts.acquirer.radios.forget_floors()  # which also gives the radios' buffers the sounding's length
        sounding = self._parts.sounder.sound(lap, limit_s)
        if self._may_probe and not sounding.failed:
            if self._probing and np.array_equal(self._probing.plan.groups, sounding.plan.groups):
                self._probing.start_from(sounding)
            else:
                self._probing = Probing.of(self._parts, sounding)
                lap("sound")
        return sounding

    def _keep_levels(self) -> None:
        """The AGC's step. A new gain, or an old noise floor, needs a moment of silence to measure the floor in."""
        radios = self._parts.acquirer.radios
        moved = [receiver.adjust_gain() for receiver in radios.receivers.values()]
        if any(moved) or self._air.is_strained or self._clock.now_s() > self._floor_s + FLOOR_AGE_S:
            self._carrier.pause()
            radios.measure_floors()
            self._floor_s = self._clock.now_s()
