"""Choosing between probes and full soundings, and how often, from what the link has measured of itself."""

import math
from collections import deque

import numpy as np

from controller.estimation.estimate import Estimate
from controller.tracking.coherence import coherence_s
from testbed.experiments.link.carrier import Carrier
from testbed.experiments.link.pacing import Conditions, Pace, Way, best_pace
from testbed.experiments.link.probing import MOST_ROUNDS, Probing
from testbed.lab.parts import Parts

FIRST_DECAY = 35.0  # until the motion is measured: that of a coherence time of 200 ms
DECAYS_KEPT = 5  # the quickest motion of so many cycles counts: too long a period loses the track, too short little
FIRST_RESTART_S = 0.03  # until it is measured: stopping the streams for a sounding, and starting them again
ROUNDS = (1, 2, MOST_ROUNDS)
DEADLINE_SHARE = 0.85  # within which the probes must end: the rest is for the solver, the push and jitter
TRACKABLE = 0.55  # of the coherence time: a longer round of probes would be looked for by gains that have faded
PUSH_LOSS_S = 5e-4  # a push spoils about one frame in six that it hits
FADED = 3.0  # decay lag^2, at which the moving part's correlation is down to 0.05
HYSTERESIS = 1.02  # on the way that is in use: the model is no finer
SMOOTHING = 0.2
FAILURE_SMOOTHING = 0.1  # the first probing after a pause is the hardest, so it gets a few tries
FORGIVING_S = 1.0  # in which failed probings are forgotten, so that they are tried again
STALE = 0.8  # of the coherence time: older gains no longer find the probes


class LinkPlanner:
    def __init__(self, parts: Parts, carrier: Carrier) -> None:
        self._parts = parts
        self._carrier = carrier
        self._conditions = Conditions(focused=1.0, direct=0.0, scattered=1.0, distortion=1e-3, decay=FIRST_DECAY)
        self._pause_s = parts.sounder.forecast.period_s + FIRST_RESTART_S
        self._decays: deque[float] = deque(maxlen=DECAYS_KEPT)
        self._failing = self._lag_s = 0.0
        self._steady = self._watched_s = 0.0
        self._old: tuple[float, np.ndarray] | None = None
        self.pace = best_pace(self._sounding_way(), self._conditions)

    def paused(self, pause_s: float) -> None:
        """Takes in the time without data that a full sounding cost."""
        self._pause_s += SMOOTHING * (min(pause_s, 2 * self._pause_s) - self._pause_s)
        self._failing *= math.exp(-self.pace.period_s / FORGIVING_S)

    def probed(self, succeeded: bool, lag_s: float) -> None:
        """`lag_s` is how much longer the probing took than its probes and changeover, as on a slow host."""
        self._failing += FAILURE_SMOOTHING * ((not succeeded) - self._failing)
        self._lag_s += SMOOTHING * (max(lag_s, 0.0) - self._lag_s)

    def is_stale(self, now_s: float) -> bool:
        """Whether the newest gains have faded, as after a pause or a failed probing."""
        return now_s > self._watched_s + STALE * coherence_s(self._conditions.decay)

    def watch(self, estimate: Estimate, time_s: float) -> None:
        """Takes in the first hop's estimate. What it shares with one from before the last fade is the steady part."""
        gains, self._watched_s = estimate.links[:, :-1], time_s
        if self._old is None or self._old[1].shape != gains.shape:
            self._old = time_s, gains
        elif self._conditions.decay * (time_s - self._old[0]) ** 2 > FADED:
            old, self._old = self._old[1], (time_s, gains)
            overlap = np.abs(np.vecdot(old, gains)).sum() / (np.linalg.norm(old) * np.linalg.norm(gains) + 1e-30)
            self._steady += (SMOOTHING if self._steady else 1) * (float(overlap) - self._steady)

    def plan(
        self, estimate: Estimate, focused: float, distortion: float, decay: float | None, probing: Probing | None
    ) -> Pace:
        """From the weakest hop's newest estimate and its SNR under the answer. `probing` is None if unusable."""
        powers = np.mean(np.abs(estimate.links) ** 2, axis=0)
        if decay is not None:
            self._decays.append(decay)
        decay = max(self._decays, default=FIRST_DECAY)
        self._conditions = Conditions(
            focused, float(powers[-1]), float(powers[:-1].sum()), distortion, decay, self._steady
        )
        ways = [self._sounding_way()]
        if probing:
            gain_power = max(float(powers[:-1].mean()) - estimate.variance, 1e-3 * estimate.variance, 1e-30)
            round_error = probing.round_variance * (1 + distortion * focused) / gain_power
            ways += self._probing_ways(probing.round_s, round_error)
        paces = [best_pace(way, self._conditions, self._carrier.busy_share) for way in ways]
        in_use = self.pace.way.rounds
        self.pace = max(paces, key=lambda pace: pace.bits * (HYSTERESIS if pace.way.rounds == in_use else 1))
        return self.pace

    def _sounding_way(self) -> Way:
        cycle_s = self._parts.sounder.forecast.cycle_s
        age_s = max(self._pause_s - cycle_s / 2, cycle_s / 2)  # the data resumes only once the streams run again
        return Way(0, self._pause_s + self._carrier.least_listen_s, self._pause_s, age_s - self._pause_s / 2)

    def _probing_ways(self, round_s: float, round_error: float) -> list[Way]:
        """A probing that fails costs a full sounding as well."""
        settings, changeover_s = self._parts.settings, self._carrier.changeover_s
        ways = []
        for rounds in ROUNDS:
            cycle_s = len(settings.slots) * rounds * round_s + changeover_s + self._parts.costs.load_s
            failures_s = self._failing * self._pause_s
            lost_s = changeover_s + PUSH_LOSS_S + failures_s
            if cycle_s <= min(DEADLINE_SHARE * settings.deadline_s, TRACKABLE * coherence_s(self._conditions.decay)):
                shortest_s = cycle_s + self._lag_s + failures_s
                ways.append(Way(rounds, shortest_s, lost_s, cycle_s / 2 + self._lag_s, round_error / rounds))
        return ways
