"""Judging a simulated cycle on the true channel, which the loop never sees."""

import numpy as np

from controller import Channels, solve
from controller.groups import block_groups, gather
from controller.rate import snrs, sum_bits
from sim.world import World
from testbed.lab.cycle import Truth
from testbed.lab.settings import Settings, solver_table


class Scorer:
    def __init__(self, world: World, settings: Settings) -> None:
        self._world, self._settings = world, settings
        surface = settings.surface
        self._table = solver_table(settings.solver, surface)
        self._elements = block_groups(surface.shape, surface.dead, len(surface.dead))

    def true_links(self, time_s: float) -> np.ndarray:
        radios, waveform = self._settings.radios, self._settings.waveform
        gains_db = {link.sender: getattr(radios, link.sender).tx_gain_db for link in self._settings.links}
        return self._world.true_links(waveform.bins / waveform.fft_size, time_s, gains_db)

    def score(
        self, time_s: float, shown_s: tuple[float, ...], matching: np.ndarray, groups: np.ndarray | None = None
    ) -> Truth:
        """sum_bits at `time_s`. What was applied is what the board had latched at each slot's moment in `shown_s`."""
        settings, case = self._settings, self._settings.solver.case
        links = self.true_links(time_s)
        latched = np.array([self._world.panel.steps(moment_s, moment_s)[1][0] for moment_s in shown_s])

        def best(members: np.ndarray) -> float:
            channels = Channels.from_links(gather(links, members, settings.surface.table[0]))
            return solve(channels, "fast", case, state_table=self._table).sum_bits

        perfect = best(self._elements)
        no_surface = solve(Channels.from_links(links), "relay-only", case).sum_bits
        return Truth(
            applied=sum_bits(snrs(links, latched, case), matching),
            perfect_csi=perfect,
            perfect_csi_grouped=perfect if groups is None or groups.max() == self._elements.max() else best(groups),
            **{"relay_only" if settings.topology == "relay" else "direct_only": no_surface},
        )
