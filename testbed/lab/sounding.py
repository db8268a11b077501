"""Showing training patterns while the receivers capture."""

from collections.abc import Callable
from typing import cast

import numpy as np

from controller.groups import spread
from firmware_iface.board import SweepingBoard
from firmware_iface.sweep import Sweep
from testbed.lab.air import Air
from testbed.lab.cycle import Capture
from testbed.lab.planner import Plan, sweep_rows


class Sounding:
    """One cycle's training patterns. They are drawn anew each time, so that no unlucky one persists."""

    def __init__(self, air: Air, plan: Plan, table: np.ndarray, rng: np.random.Generator) -> None:
        """A board with a timer starts playing at once."""
        self._air, self._plan = air, plan
        self.middles_s = [0.0, 0.0]
        """The moment that each slot's captures stand for."""
        if not plan.dwell_s:
            self._patterns = _random_patterns(plan, table, rng)
            return
        pair = np.array(divmod(np.argmax(np.abs(table[:, None] - table).round(9)), len(table)))
        swapped = rng.integers(2, size=plan.count)
        rows = sweep_rows(plan.count)
        parts = pair[swapped], pair[1 - swapped], np.arange(plan.count) + (plan.count < rows)
        self._patterns = Sweep(*parts, rows).patterns()
        base, flipped, codes = (spread(part, plan.groups) for part in parts)
        cast(SweepingBoard, air.devices.board).play(Sweep(base, flipped, codes, rows), plan.dwell_s)

    def start(self, slot: int) -> Callable[[], list[Capture]]:
        """The slot's sender must be on. A sweep is captured in the background, until the result is called."""
        air, plan, clock = self._air, self._plan, self._air.devices.clock
        start_s = clock.now_s()
        if plan.dwell_s:
            self.middles_s[slot] = start_s + plan.samples / air.waveform.sample_rate_hz / 2
            return air.listen(slot, plan.samples, self._patterns, plan.dwell_s)
        captures = []
        for pattern in self._patterns:
            air.devices.board.show(spread(pattern, plan.groups))
            captures += air.listen(slot, plan.samples, pattern[None])()
        self.middles_s[slot] = (start_s + clock.now_s()) / 2
        return lambda: captures


def _random_patterns(plan: Plan, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    while True:  # a few groups of two states can, by chance, fail to tell the paths apart
        patterns = rng.integers(len(table), size=(plan.patterns, plan.count))
        if plan.count > 16 or np.linalg.matrix_rank(table[patterns] - table[patterns[0]]) == plan.count:
            return patterns
