"""An open bench, as the parts that an experiment is handed."""

from dataclasses import dataclass, replace

import numpy as np

from firmware_iface.clock import Clock
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.planning.plan import Costs
from testbed.lab.planning.start_up import StartUp, set_levels, start_up
from testbed.lab.settings import Settings
from testbed.lab.sounders.planned import PlannedSounder


@dataclass(frozen=True, eq=False)
class Parts:
    settings: Settings
    acquirer: Acquirer
    sounder: PlannedSounder
    found: StartUp
    """What was measured as the bench opened."""

    @property
    def clock(self) -> Clock:
        return self.acquirer.clock

    @property
    def costs(self) -> Costs:
        return self.found.costs

    def renewed(self, settings: Settings, seed: int) -> "Parts":
        """Parts on the same devices that keep their costs, but know nothing of the channel or of how loud it is.

        The settings may differ in the solver, the loop, the transmit gains, and the surface's table and dead elements.
        """
        rng = _rng(seed)
        self.acquirer.renew(settings)
        found = self.found
        if self.costs.reading == "pilots":
            found = replace(found, snr=set_levels(self.acquirer, rng))
        sounder = PlannedSounder(self.acquirer, found, rng)
        return replace(self, settings=settings, sounder=sounder, found=found)


def start_parts(acquirer: Acquirer, seed: int = 0) -> Parts:
    """Sets the receivers' gains and times the devices and the elements, so that soundings can be planned."""
    rng = _rng(seed)
    found = start_up(acquirer, rng)
    return Parts(acquirer.settings, acquirer, PlannedSounder(acquirer, found, rng), found)


def _rng(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 2])
