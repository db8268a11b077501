"""What the loop believes about the three links."""

import numpy as np

from controller.estimation.estimate import Estimate, Rejected
from controller.estimation.tracking import Tracker, coherence_s
from testbed.lab.air import LINK_NAMES
from testbed.lab.cycle import Capture
from testbed.lab.estimate import Clipped, estimate_link
from testbed.lab.settings import Settings

OVERHEARD = 2


class Knowledge:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._trackers = [Tracker() for _ in range(settings.solver.case + 1)]
        self._latest: dict[int, Estimate] = {}

    def learn(self, captures: list[Capture], time_s: float) -> str:
        """Takes in one slot's captures, and returns a note if the overheard link was left out. Raises Rejected."""
        for link in sorted({capture.link for capture in captures}):
            own = [capture for capture in captures if capture.link == link]
            try:
                estimate = estimate_link(own, self._settings.waveform, self._settings.surface.table)
            except Rejected as error:
                self._latest.pop(link, None)
                if link == OVERHEARD and not isinstance(error, Clipped):
                    return f"overheard link taken as zero: {error}"
                raise type(error)(f"{LINK_NAMES[link]} link: {error}") from None
            self._latest[link] = estimate
            self._trackers[link].update(estimate, time_s)
        return ""

    def links(self, time_s: float) -> np.ndarray:
        """(case + 1, N, G + 1) gains at a time, in single precision, so that a record holds them exactly."""
        links = np.zeros((len(self._trackers), *self._latest[0].links.shape), np.complex64)
        for link, estimate in self._latest.items():
            links[link] = self._trackers[link].predict(time_s) if self._settings.loop.tracking else estimate.links
        return links.astype(complex)

    @property
    def decay(self) -> float | None:
        """The two hops' mean pace, as `Tracker.decay`."""
        first, second = (tracker.decay for tracker in self._trackers[:2])
        return None if first is None or second is None else (first + second) / 2

    @property
    def coherence_s(self) -> float | None:
        """None until measured, and while no motion shows."""
        return coherence_s(self.decay) if self.decay else None

    @property
    def surface_snr(self) -> float:
        """The part of the weaker hop's SNR that random patterns move."""
        powers = [np.sum(np.abs(self._latest[link].links[:, :-1]) ** 2, axis=1).mean() for link in (0, 1)]
        return float(min(powers) * np.var(self._settings.surface.table))

    @property
    def baseline_bits(self) -> float:
        """The mean sum_bits over the random training patterns, with the subcarriers paired by rank."""
        relay, forward = self._latest[0].powers, np.roll(self._latest[1].powers, 1, axis=0)
        overheard = self._latest[OVERHEARD].powers if OVERHEARD in self._latest else np.zeros_like(relay)
        order = np.argsort(relay - overheard)
        relay, overheard = (np.take_along_axis(powers, order, axis=1) for powers in (relay, overheard))
        return float(np.log2(1 + np.minimum(relay, overheard + np.sort(forward))).sum(axis=1).mean())
