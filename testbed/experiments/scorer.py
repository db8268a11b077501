"""Judging a simulated cycle on the true channel, which the loop never sees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from controller import Solution
from controller.groups import block_groups, gather, spread
from controller.optimise import optimise
from sim.clock import SimClock
from sim.world import World
from testbed.lab.settings import Settings, solver_states
from testbed.records.cycle import Cycle, Truth

# Gauss-Legendre on 0 to 1: three instants give the mean of any curve up to the fifth degree.
INSTANTS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5
WEIGHTS = np.array([5, 8, 5]) / 18
NOTABLE_NOISE = 1.05  # over the thermal: hops that differ by less in their noise move the loss by under 0.01 dB
COUPLED_STEPS = 4  # on 64 elements, that comes within 0.1 dB of a search on the exact channel


class Scorer:
    """The best pattern is that of `fast`, given the true states and dead elements, on the SINR under steady tones."""

    def __init__(self, world: World, settings: Settings) -> None:
        self._world = world
        self._settings = settings
        self._panel = world.panel
        self._objective = settings.objective
        self._states = solver_states(settings.solver, settings.surface)
        self._elements = block_groups(settings.surface.shape, settings.surface.dead, len(settings.surface.dead))
        self._frequencies = settings.waveform.bins / settings.waveform.fft_size
        self._previous: tuple[np.ndarray, np.ndarray, np.ndarray | None] | None = None  # reflections, matching, power
        self._groups = self._elements

    def true_links(self, time_s: float | np.ndarray, reflections: np.ndarray | None = None) -> np.ndarray:
        """`Channels.links` over thermal noise. With mutual coupling they are exact for the slots' `reflections`."""
        settings = self._settings
        gains_db = {link.sender: getattr(settings.radios, link.sender).tx_gain_db for link in settings.links}
        around = () if reflections is None else [reflections[link.slot] for link in settings.all_links]
        return self._world.true_links(self._frequencies, time_s, gains_db, around=around)

    def scored(self, cycle: Cycle, origin_s: float) -> Cycle:
        """The cycle with its truth. Give it each cycle in turn; `origin_s` is the clock at a `time_s` of 0."""
        with cast(SimClock, self._world.clock).paused():
            return replace(cycle, times="modelled", truth=self._truth(cycle, origin_s + cycle.time_s + cycle.cycle_s))

    def shown(self, shown_s: Sequence[float]) -> np.ndarray:
        """(slots, M) true reflections of what the board had latched at each slot's moment, which must be recent."""
        return np.array([self._panel.shown(moment_s) for moment_s in shown_s])

    def score(
        self,
        time_s: float,
        latched: np.ndarray,
        matching: np.ndarray,
        groups: np.ndarray | None = None,
        power: np.ndarray | None = None,
    ) -> Truth:
        """The objective's values at `time_s`. What was applied is `latched`, the reflections that `shown` gives."""
        links = self._over_interference(time_s, latched)
        perfect = self._best(time_s, links, self._elements)
        single = groups is not None and groups.max() == self._elements.max()
        bare = self._over_interference(time_s, None) if self._panel.mutual_coupling else links
        return Truth(
            applied=self._value(links, latched, matching, power),
            perfect_csi=perfect,
            perfect_csi_grouped=perfect if groups is None or single else self._best(time_s, links, groups),
            **{"relay_only" if self._settings.topology == "relay" else "direct_only": self._without_surface(bare)},
        )

    def mean(
        self,
        start_s: float,
        end_s: float,
        reflections: np.ndarray,
        matching: np.ndarray,
        power: np.ndarray | None = None,
    ) -> tuple[float, float]:
        """Mean values over an interval: under `reflections`, from `shown`, and under each instant's best pattern."""
        times_s = start_s + INSTANTS * (end_s - start_s)
        instants = self._over_interference(times_s, reflections)
        applied = [self._value(links, reflections, matching, power) for links in instants]
        if np.array_equal(instants[0], instants[-1]):  # a still room
            return applied[0], self._best(times_s[0], instants[0], self._elements)
        perfect = [self._best(time_s, links, self._elements) for time_s, links in zip(times_s, instants, strict=True)]
        return float(WEIGHTS @ applied), float(WEIGHTS @ perfect)

    def _truth(self, cycle: Cycle, pushed_s: float) -> Truth | None:
        previous = self._previous
        self._previous = None
        if cycle.states is None or cycle.matching is None:
            return None
        latched = self.shown(cycle.shown_s) if cycle.shown_s else self._held_by_board(pushed_s, cycle.states)
        self._previous = latched, cycle.matching, cycle.power
        if cycle.solver_input:
            self._groups = cycle.solver_input.groups
        truth = self.score(pushed_s, latched, cycle.matching, self._groups, cycle.power)
        if cycle.verified_by != "instrument":
            links = self._over_interference(pushed_s, latched, own_noise=True)
            truth = replace(truth, received=self._value(links, *self._previous))
            if max(self._world.radios[link.receiver].noise_rise for link in self._settings.links) > NOTABLE_NOISE:
                truth = replace(truth, perfect_csi_received=self._best(pushed_s, links, self._elements, own_noise=True))
        if previous and cycle.period_s:
            applied, perfect = self.mean(pushed_s - cycle.period_s, pushed_s, *previous)
            truth = replace(truth, applied_mean=applied, perfect_csi_mean=perfect)
        return truth

    def _held_by_board(self, pushed_s: float, states: np.ndarray) -> np.ndarray:
        """After a push that no pilots followed: what it latched, and what selecting the second slot would have."""
        ((_, _, loaded),) = self._panel.loaded.spans(pushed_s, pushed_s)
        reflections = self._panel.reflect(states if loaded is None else loaded[: len(states)])
        reflections[0] = self._panel.shown(pushed_s)
        return reflections

    def _value(
        self, links: np.ndarray, reflections: np.ndarray, matching: np.ndarray, power: np.ndarray | None
    ) -> float:
        return self._objective.value(self._objective.snrs(links, reflections), matching, power)

    def _without_surface(self, links: np.ndarray) -> float:
        """The value of the links' last columns, which are their direct paths."""
        if self._objective.power != "equal":
            return optimise(links[..., [-1, -1]], self._objective, "relay-only").value
        return self._objective.value(np.abs(links[..., -1]) ** 2)

    def _over_interference(
        self, time_s: float | np.ndarray, reflections: np.ndarray | None, own_noise: bool = False
    ) -> np.ndarray:
        """As `true_links`, over the steady tones too. With `own_noise`, also over what each receiver's ADC adds."""
        fft_size = self._settings.waveform.fft_size
        tones = self._world.true_interference(self._frequencies, fft_size, float(np.mean(time_s)), notched=True)
        noise = [self._world.radios[link.receiver].noise_rise if own_noise else 1 for link in self._settings.all_links]
        return self.true_links(time_s, reflections) / np.sqrt(np.array(noise)[:, None] + tones)[..., None]

    def _best(self, time_s: float, links: np.ndarray, groups: np.ndarray, own_noise: bool = False) -> float:
        panel = self._panel
        working = np.unique(np.append(np.where(panel.stuck, -1, groups), -1), return_inverse=True)[1][:-1] - 1
        if working.max() < 0 or not panel.table.any():
            return self._without_surface(gather(links, np.full_like(groups, -1), panel.table[0]))
        if panel.mutual_coupling:
            return self._best_coupled(time_s, working, own_noise)
        return self._solve(gather(links, working, panel.table[0])).value

    def _best_coupled(self, time_s: float, groups: np.ndarray, own_noise: bool) -> float:
        """From the answer without coupling, solves again for each colour of a chessboard, on the channel's slope.

        No two neighbours then change at once, so the slope nearly holds.
        """
        panel = self._panel
        table = panel.table[self._states]
        colours = np.zeros(groups.max() + 2, int)
        colours[groups] = np.indices(panel.shape).sum(axis=0).ravel() % 2
        states = np.zeros((len(self._settings.slots), groups.max() + 1), int)
        links = self._over_interference(time_s, None, own_noise)
        free = np.ones(states.shape[1], bool)
        values = []
        for step in range(1 + COUPLED_STEPS):
            grouped = gather(links, groups, panel.table[0])
            for row, link in zip(grouped, self._settings.all_links, strict=True):
                row[:, -1] += row[:, :-1] @ (table[states[link.slot]] * ~free)
            answer = self._solve(grouped * np.append(free, True))
            states = np.where(free, cast(np.ndarray, answer.states), states)
            reflections = panel.reflect(spread(self._states[states], groups))
            links = self._over_interference(time_s, reflections, own_noise)
            values.append(self._value(links, reflections, answer.matching, answer.allocation))
            free = colours[:-1] == step % 2
        return max(values)

    def _solve(self, links: np.ndarray) -> Solution:
        return optimise(links, self._objective, "fast", state_table=self._panel.table[self._states])
