"""Judging a simulated cycle on the true channel, which the loop never sees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from controller import Channels, Solution, solve
from controller.groups import block_groups, gather, spread
from controller.rate import snrs, sum_bits
from sim.world import World
from testbed.lab.settings import Settings, solver_states
from testbed.records.cycle import Cycle, Truth

# Gauss-Legendre on 0 to 1: three instants give the mean of any curve up to the fifth degree.
INSTANTS, WEIGHTS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18
COUPLED_STEPS = 4  # on 64 elements, that comes within 0.1 dB of a search on the exact channel


class Scorer:
    """The best pattern is that of `fast`, given the true states and dead elements, on the SINR under steady tones."""

    def __init__(self, world: World, settings: Settings) -> None:
        self._world, self._settings, self._panel = world, settings, world.panel
        self._states = solver_states(settings.solver, settings.surface)
        self._elements = block_groups(settings.surface.shape, settings.surface.dead, len(settings.surface.dead))
        self._frequencies = settings.waveform.bins / settings.waveform.fft_size
        self._previous: tuple[np.ndarray, np.ndarray] | None = None  # the last push's reflections and matching
        self._groups = self._elements

    def true_links(self, time_s: float | np.ndarray, reflections: np.ndarray | None = None) -> np.ndarray:
        """`Channels.links` over thermal noise. With mutual coupling they are exact for the slots' `reflections`."""
        settings = self._settings
        gains_db = {link.sender: getattr(settings.radios, link.sender).tx_gain_db for link in settings.links}
        around = () if reflections is None else [reflections[link.slot] for link in settings.all_links]
        return self._world.true_links(self._frequencies, time_s, gains_db, around=around)

    def scored(self, cycle: Cycle, origin_s: float) -> Cycle:
        """The cycle with its truth. Give it each cycle in turn; `origin_s` is the clock at a `time_s` of 0."""
        previous, self._previous = self._previous, None
        if cycle.states is None or cycle.matching is None:
            return replace(cycle, times="modelled")
        # Pilots show each slot's pattern, which checks the driver and the wiring. Otherwise only the first is latched.
        latched = self.shown(cycle.shown_s) if cycle.shown_s else self._panel.reflect(cycle.states)
        pushed_s, given = origin_s + cycle.time_s + cycle.cycle_s, cycle.solver_input
        self._groups = given.groups if given else self._groups
        truth = self.score(pushed_s, latched, cycle.matching, self._groups)
        if previous and cycle.period_s:
            applied, perfect = self.mean(pushed_s - cycle.period_s, pushed_s, *previous)
            truth = replace(truth, applied_mean=applied, perfect_csi_mean=perfect)
        self._previous = latched, cycle.matching
        return replace(cycle, times="modelled", truth=truth)

    def shown(self, shown_s: Sequence[float]) -> np.ndarray:
        """(slots, M) true reflections of what the board had latched at each slot's moment, which must be recent."""
        return np.array([self._panel.shown(moment_s) for moment_s in shown_s])

    def score(
        self, time_s: float, latched: np.ndarray, matching: np.ndarray, groups: np.ndarray | None = None
    ) -> Truth:
        """sum_bits at `time_s`. What was applied is `latched`, the reflections that `shown` gives."""
        settings, case = self._settings, self._settings.solver.case
        links = self._over_interference(time_s, latched)
        perfect = self._best(time_s, links, self._elements)
        single = groups is not None and groups.max() == self._elements.max()
        bare = self._over_interference(time_s, None) if self._panel.mutual_coupling else links
        no_surface = solve(Channels.from_links(bare), "relay-only", case).sum_bits
        return Truth(
            applied=sum_bits(snrs(links, latched, case), matching),
            perfect_csi=perfect,
            perfect_csi_grouped=perfect if groups is None or single else self._best(time_s, links, groups),
            **{"relay_only" if settings.topology == "relay" else "direct_only": no_surface},
        )

    def mean(self, start_s: float, end_s: float, reflections: np.ndarray, matching: np.ndarray) -> tuple[float, float]:
        """Mean sum_bits over an interval: under `reflections`, from `shown`, and under each instant's best pattern."""
        times_s, case = start_s + INSTANTS * (end_s - start_s), self._settings.solver.case
        instants = self._over_interference(times_s, reflections)
        applied = [sum_bits(snrs(links, reflections, case), matching) for links in instants]
        if np.array_equal(instants[0], instants[-1]):  # a still room
            return applied[0], self._best(times_s[0], instants[0], self._elements)
        perfect = [self._best(time_s, links, self._elements) for time_s, links in zip(times_s, instants, strict=True)]
        return float(WEIGHTS @ applied), float(WEIGHTS @ perfect)

    def _over_interference(self, time_s: float | np.ndarray, reflections: np.ndarray | None) -> np.ndarray:
        size, moment_s = self._settings.waveform.fft_size, float(np.mean(time_s))
        tones = self._world.true_interference(self._frequencies, size, moment_s, notched=True)
        return self.true_links(time_s, reflections) / np.sqrt(1 + tones[..., None])

    def _best(self, time_s: float, links: np.ndarray, groups: np.ndarray) -> float:
        panel, case = self._panel, self._settings.solver.case
        working = np.unique(np.append(np.where(panel.stuck, -1, groups), -1), return_inverse=True)[1][:-1] - 1
        if working.max() < 0 or not panel.table.any():
            links = gather(links, np.full_like(groups, -1), panel.table[0])[..., [0, 0]]
            return solve(Channels.from_links(links), "relay-only", case).sum_bits
        if panel.mutual_coupling:
            return self._best_coupled(time_s, working)
        return self._solve(gather(links, working, panel.table[0])).sum_bits

    def _best_coupled(self, time_s: float, groups: np.ndarray) -> float:
        """From the answer without coupling, solves again for each colour of a chessboard, on the channel's slope.

        No two neighbours then change at once, so the slope nearly holds.
        """
        panel, case = self._panel, self._settings.solver.case
        table, colours = panel.table[self._states], np.zeros(groups.max() + 2, int)
        colours[groups] = np.indices(panel.shape).sum(axis=0).ravel() % 2
        states = np.zeros((len(self._settings.slots), groups.max() + 1), int)
        links, free, bits = self._over_interference(time_s, None), np.ones(states.shape[1], bool), []
        for step in range(1 + COUPLED_STEPS):
            grouped = gather(links, groups, panel.table[0])
            for row, link in zip(grouped, self._settings.all_links, strict=True):
                row[:, -1] += row[:, :-1] @ (table[states[link.slot]] * ~free)
            answer = self._solve(grouped * np.append(free, True))
            states = np.where(free, cast(np.ndarray, answer.states), states)
            reflections = panel.reflect(spread(self._states[states], groups))
            links, free = self._over_interference(time_s, reflections), colours[:-1] == step % 2
            bits.append(sum_bits(snrs(links, reflections, case), answer.matching))
        return max(bits)

    def _solve(self, links: np.ndarray) -> Solution:
        table = self._panel.table[self._states]
        return solve(Channels.from_links(links), "fast", self._settings.solver.case, state_table=table)
