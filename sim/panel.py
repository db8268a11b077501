"""The surface's RF side: what the latched states really reflect, and when."""

import math

import numpy as np

from controller import InputError
from sim.faults import Faults
from sim.timeline import Timeline

STEP_S = 250e-6  # the fading is re-evaluated at least this often


class Panel:
    def __init__(
        self, shape: tuple[int, int], table: np.ndarray, dead: np.ndarray, faults: Faults, rng: np.random.Generator
    ) -> None:
        if max(faults.stuck_columns, default=0) > shape[1]:
            raise InputError(f"faults.stuck_columns: the surface has only {shape[1]} columns")
        self.shape = shape
        self._coupling = faults.coupling
        self._stuck = dead | np.tile(np.isin(np.arange(1, shape[1] + 1), faults.stuck_columns), shape[0])
        self._tables = table * np.exp(
            1j * np.radians(faults.state_error_deg) * rng.normal(size=(len(dead), len(table)))
        )
        self._latched = Timeline((self.reflect(np.zeros((1, len(dead)), int)), math.inf))

    def reflect(self, states: np.ndarray) -> np.ndarray:
        """The true reflections of (P, M) states. Coupling multiplies, so no linear estimate absorbs it."""
        own = self._tables[np.arange(len(self._stuck)), np.where(self._stuck, 0, states)]
        if not self._coupling:
            return own
        grid = np.pad(own.reshape(-1, *self.shape), ((0, 0), (1, 1), (1, 1)))
        neighbours = grid[:, :-2, 1:-1] + grid[:, 2:, 1:-1] + grid[:, 1:-1, :-2] + grid[:, 1:-1, 2:]
        return own * (1 + self._coupling * neighbours.reshape(own.shape) / 4)

    def latch(self, time_s: float, patterns: np.ndarray, dwell_s: float | None) -> None:
        """From `time_s` on, show one pattern, or repeat several."""
        self._latched.set(time_s, (self.reflect(patterns), dwell_s if dwell_s and len(patterns) > 1 else math.inf))

    def steps(self, start_s: float, end_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Start times (S,), the first being `start_s`, and reflections (S, M) of the steps that cover an interval."""
        times: list[np.ndarray] = []
        shown = []
        for since_s, until_s, (reflections, dwell_s) in self._latched.spans(start_s, end_s):
            begin_s = max(since_s, start_s) if times else start_s
            if math.isinf(dwell_s):
                starts = begin_s + STEP_S * np.arange(int(max(until_s - begin_s, 0) / STEP_S) + 1)
                index = np.zeros(len(starts), int)
            else:
                index = np.arange((begin_s - since_s) // dwell_s, (until_s - since_s) // dwell_s + 1).astype(int)
                starts = np.maximum(since_s + index * dwell_s, begin_s)
                starts[0] = begin_s
            times.append(starts)
            shown.append(reflections[index % len(reflections)])
        return np.concatenate(times), np.concatenate(shown)
