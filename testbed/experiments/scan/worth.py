"""What each pattern of a scan is worth, by the bench's objective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.objective import Objective, objective_for
from testbed.bench.file import Bench
from testbed.bench.topology import Link
from testbed.records.scan_record import ScanLine
from testbed.records.schema import Run, describe_run


@dataclass(frozen=True)
class Valuer:
    """A value follows from a line's SNRs and is not stored, so a finished scan can be ranked by another objective."""

    objective: Objective
    run: Run

    def value(self, line: ScanLine) -> float:
        """In the objective's own unit, as in a cycle's line, and at equal powers on all subcarriers."""
        snr_db = np.array([line.snr_db[link.name] for link in self.run.all_links])
        return self.objective.value(10 ** (snr_db / 10))

    def text(self, value: float) -> str:
        shown, unit = self.run.shown(value), self.run.quantity[1]
        return f"{shown / 1e6:.2f} Mbit/s" if unit == "bit/s" else f"{shown:.4g} {unit}".rstrip()


def valuer_for(bench: Bench, links: Sequence[Link]) -> Valuer | None:
    """None unless every receiver is measured, and the objective says more than each link's own SNRs do.

    A relay has none either, since its rate needs a pattern for each slot.
    """
    is_plain = bench.topology == "link" and bench.solver.objective == "sum-rate"
    if is_plain or bench.topology == "relay" or len(links) < len(bench.all_links):
        return None
    return Valuer(objective_for(bench.topology, **bench.solver.choices), describe_run(bench))
