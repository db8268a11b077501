"""Choosing the groups and the length of the sounding that give the best expected rate."""

import math

import numpy as np

from firmware_iface.board import Board
from testbed.lab.planning.candidates import candidates
from testbed.lab.planning.model import ageing_db, independent_focus, measured_focus, table_efficiency
from testbed.lab.planning.plan import Costs, Plan
from testbed.lab.settings import Settings, solver_table

BUDGET = 0.85  # of the deadline: the rest absorbs jitter
SLACK = 1.04  # on that for the plan in use, so that one slow cycle does not end it
TIE_DB, HYSTERESIS_DB = 0.1, 0.25  # the model is no finer
REGROUP_DB = 0.7  # what other groups must promise: they restart the prediction, which takes ten cycles to recover
FALLBACK_GROUPS = 64  # at most, on a bench that is late whatever the plan
# These three were measured on our simulator, and hardly depend on its room.
RETRIEVAL_EFFICIENCY = 1 / 8  # the noise of least squares over that of phase retrieval, from as many readings
FINDABLE = 5  # the SNR per pattern below which soundings begin to be rejected
HOST_SHARE = 0.08  # of a cycle: what solving, learning and verifying add to the period


class Planner:
    def __init__(self, settings: Settings, board: Board, costs: Costs, snr: float, settle_s: float = 0.0) -> None:
        """`snr` is the weakest hop's under random patterns, and `settle_s` what the elements need after a switch."""
        self._settings = settings
        self._board = board
        self._costs = costs
        self._snr = snr
        self._settle_s = settle_s
        self.plans = candidates(settings, board, costs, settle_s)
        self.decay: float | None = None
        """`Coherence.decay`, once it has been measured."""
        self._slowness = 1.0  # the cycles' real times over those that the costs predict
        self._efficiency = table_efficiency(solver_table(settings.solver, settings.surface))
        self._focus = {plan.count: independent_focus(plan.count) for plan in self.plans}
        self.plan = self._choose(None)

    @property
    def cycle_s(self) -> float:
        return self.plan.cycle_s * self._slowness

    def period_s(self, plan: Plan) -> float:
        """From push to push, with the cycles back to back and no pilots between them."""
        return plan.cycle_s * self._slowness * (1 + HOST_SHARE) + self._costs.show_s

    def fits(self, plan: Plan, slack: float = 1.0) -> bool:
        return plan.cycle_s * self._slowness <= slack * BUDGET * self._settings.deadline_s

    def under(self, settings: Settings) -> "Planner":
        """For the same devices and SNR."""
        return Planner(settings, self._board, self._costs, self._snr, self._settle_s)

    def finest(self) -> Plan:
        """The quickest of the best plans with the most groups, whatever the deadline."""
        most = max(plan.count for plan in self.plans)
        return self._quickest_of_best([plan for plan in self.plans if plan.count == most])

    def surveyed(self, links: np.ndarray) -> None:
        """Takes in the hops' (hops, N, M + 1) gains of single elements, which show what grouping costs in this room.

        That ranges from nothing, where neighbours are in phase, to 3 dB for each halving in rich scattering.
        """
        for count, groups in {plan.count: plan.groups for plan in self.plans}.items():
            self._focus[count] = min(measured_focus(hop, groups) for hop in links)

    def succeeded(self, spent_s: float, snr: float, decay: float | None) -> None:
        """Takes in a cycle's time without the solver's, the weakest hop's SNR, and `Coherence.decay`."""
        self._slowness *= float(np.clip(spent_s / self.cycle_s, 0.5, 1.5)) ** 0.15
        self._snr += 0.5 * (snr - self._snr)
        is_first_decay = self.decay is None and decay is not None
        if decay is not None:
            self.decay = decay
        self.plan = self._choose(None if is_first_decay else self.plan)

    def rejected(self, too_weak: bool) -> None:
        """A sounding that was not found wants more symbols; separate captures that do not fit want fewer groups."""
        if too_weak:
            self._snr = max(self._snr / 4, 1e-2)
        elif not self.plan.dwell_s:
            self.decay = max(self.decay or 0.0, 8 / self.cycle_s**2)
        self.plan = self._choose(None)

    def gain_db(self, plan: Plan) -> float:
        """Expected of its answers over random patterns, while they are in force."""
        waveform, loop = self._settings.waveform, self._settings.loop
        if plan.dwell_s:  # denoising keeps only the delays within a prefix
            efficiency = 1.0 if loop.estimator else waveform.fft_size / waveform.prefix_samples
        else:
            efficiency = 1.0 if self._costs.reading == "response" else RETRIEVAL_EFFICIENCY
        gain_snr = self._snr * plan.symbols * plan.patterns / plan.count * efficiency
        known = gain_snr / (1 + gain_snr) * min(self._snr * plan.symbols / FINDABLE, 1)
        fresh = 10 ** (-ageing_db(self.period_s(plan), self.decay, loop.tracking) / 10)
        return 10 * math.log10(1 + self._focus[plan.count] * self._efficiency * known * fresh)

    def _choose(self, current: Plan | None) -> Plan:
        """The quickest of the best plans that fit. If none fits, cycles are late anyway, so the rate decides."""
        most = self._settings.loop.groups or FALLBACK_GROUPS
        plans = [plan for plan in self.plans if self.fits(plan, SLACK if plan is current else 1)]
        plans = plans or [plan for plan in self.plans if plan.count <= most or plan.sequential]
        return self._quickest_of_best(plans, current if current in plans else None)

    def _quickest_of_best(self, plans: list[Plan], current: Plan | None = None) -> Plan:
        gains_db = {plan: self.gain_db(plan) for plan in plans}
        if current and max(gains_db.values()) < gains_db[current] + REGROUP_DB:
            plans = [plan for plan in plans if plan.groups is current.groups]
        best_db = max(gains_db[plan] for plan in plans)
        quickest = min((plan for plan in plans if gains_db[plan] >= best_db - TIE_DB), key=lambda plan: plan.cycle_s)
        if current and gains_db[current] >= best_db - HYSTERESIS_DB and current.cycle_s < 1.5 * quickest.cycle_s:
            return current
        return quickest
