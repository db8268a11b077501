"""Channel state information (CSI): what the loop believes about each link, from all its soundings so far."""

from dataclasses import replace

import numpy as np

from controller.estimation.estimate import Estimate
from controller.tracking.coherence import coherence_s
from controller.tracking.doppler import kernels
from controller.tracking.tracker import Tracker
from testbed.bench.topology import Link
from testbed.lab.planning.plan import NEAR_THE_ANSWER
from testbed.lab.settings import Settings
from testbed.lab.sounders.protocol import Sounding
from testbed.records.cycle import Cycle


class Csi:
    def __init__(self, settings: Settings) -> None:
        kernels()  # compiled now, and not within a cycle
        self._settings = settings
        self._trackers = {link: Tracker() for link in settings.links}
        self._latest: dict[Link, Estimate] = {}
        self._groups = np.zeros(1, int)
        self._is_tracked = True
        self.sounded_s = 0.0
        """The mean time of the newest estimates."""

    def update(self, sounding: Sounding) -> None:
        """Takes in a sounding that did not fail."""
        self._latest = sounding.estimates
        self.sounded_s = sum(sounding.times_s[hop] for hop in self._settings.hops) / len(self._settings.hops)
        plan = sounding.plan
        before = self._groups
        self._groups = plan.groups
        self._is_tracked = not (plan.sequential or plan.around)  # those follow the channel by themselves
        if not self._is_tracked:
            return
        if plan.count == before.max() + 1 and not np.array_equal(plan.groups, before):
            self._trackers = {link: Tracker() for link in self._trackers}
        for link, estimate in sounding.estimates.items():
            self._trackers[link].update(estimate, sounding.times_s[link])

    def learn(self) -> None:
        """The part of `update` that can wait until after the push."""
        for link in self._latest if self._is_tracked else ():
            self._trackers[link].learn()

    def predict(self, start_s: float, end_s: float) -> np.ndarray:
        """(links, N, G + 1) gains for an interval, in single precision, so that a record holds them exactly."""
        links = np.zeros((len(self._trackers), *self._latest[self._settings.hops[0]].links.shape), np.complex64)
        tracking = self._settings.loop.tracking and self._is_tracked
        for row, (link, tracker) in zip(links, self._trackers.items(), strict=True):
            if link in self._latest:
                row[:] = tracker.predict(start_s, end_s) if tracking else self._latest[link].links
        return links.astype(complex)

    @property
    def decay(self) -> float | None:
        """The hops' mean `Coherence.decay`."""
        decays = [decay for hop in self._settings.hops if (decay := self._trackers[hop].coherence.decay) is not None]
        return sum(decays) / len(decays) if decays else None

    @property
    def surface_snr(self) -> float:
        """The part of the weakest hop's SNR that random patterns move."""
        gains = (self._latest[hop].links[:, :-1] for hop in self._settings.hops)
        return float(min(np.vdot(gain, gain).real / len(gain) for gain in gains) * np.var(self._settings.surface.table))

    def describe(self, cycle: Cycle) -> Cycle:
        """The cycle with the coherence time, if motion shows, and the mean worth of the random training patterns."""
        cycle = replace(cycle, coherence_s=coherence_s(self.decay) if self.decay else None)
        if cycle.sounding in NEAR_THE_ANSWER:
            return cycle
        # Each slot gets another of the patterns, as it would in use.
        snrs = {link: np.roll(estimate.powers, link.slot, axis=0) for link, estimate in self._latest.items()}
        snr = self._settings.snr_rows(snrs).swapaxes(0, 1)
        value = float(self._settings.objective.values(snr).mean())
        return replace(cycle, value_baseline=value, sum_bits_baseline=self._settings.sum_bits(value, snr))
