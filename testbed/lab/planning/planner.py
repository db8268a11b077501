"""Choosing the groups and the length of the sounding that give the best expected rate."""

import math

import numpy as np

from controller import InputError
from controller.estimation.magnitudes import patterns_needed
from controller.estimation.shared_phase import training_flips
from controller.estimation.sweep.switching import capture_samples, dwell_samples_for
from controller.groups import block_groups
from controller.tracking.coherence import coherence_s
from firmware_iface.board import Board, SweepingBoard
from firmware_iface.walsh_sweep import period
from testbed.lab.planning.plan import MAX_SWEEP_SAMPLES, Costs, Plan, sweep_rows
from testbed.lab.settings import Settings

BUDGET = 0.85  # of the deadline: the rest absorbs jitter
# The time-averaged loss in dB is about a x^2 + b x^3, where x is the period over the coherence time. (a, b) are fitted
# to the loop on Jakes' fading, with prediction and without.
AGEING = {True: (0.5, 16.0), False: (14.0, 0.0)}
FOLLOWED = 0.57  # the x at which prediction loses about 3 dB
# G groups gain about 1 + FOCUS * G^FOCUS_POWER over a random pattern. The power would be 1 if neighbours had nothing
# in common and one pattern suited every subcarrier; in the lab scene, pairing elements costs 2.2 dB and not 3.
FOCUS, FOCUS_POWER = 1.55, 0.75
DENOISING = 4  # the noise that the sweep's estimator removes, as a factor
FINDABLE = 5  # the SNR per pattern below which soundings begin to be rejected
TIE_DB, HYSTERESIS_DB = 0.1, 0.25  # the model is no finer
REGROUP_DB = 0.7  # what other groups must promise: they restart the prediction, which takes ten cycles to recover
MOST_GROUPS = {"sweep": 1024, "stepped": 256}
FALLBACK_GROUPS = 64
MAX_DWELL_S = 3e-3  # in any longer, one capture a pattern is as quick
HOST_SHARE = 0.08  # of a cycle: what solving, learning and verifying add to the period
ESTIMATE_S = 0.5e-3  # a first guess at the host's time for a hop
LEAST_PILOTS = 0.25  # of the settling time: fewer could not carry the carrier's phase across it


class Planner:
    def __init__(self, settings: Settings, board: Board, costs: Costs, snr: float, settle_s: float = 0.0) -> None:
        self._settings, self._costs, self._snr, self._settle_s = settings, costs, snr, settle_s
        self._decay: float | None = None
        self._board, self._slowness = board, 1.0
        if settings.loop.sounding == "sweep" and not isinstance(board, SweepingBoard):
            raise InputError('loop.sounding = "sweep" needs a rislink board, and only one; leave it out')
        if settings.loop.sounding == "sweep" and costs.reading != "pilots":
            raise InputError('loop.sounding = "sweep" needs radios, which take samples; leave it out')
        self._plans = []
        if settings.loop.sounding != "stepped" and costs.reading == "pilots" and isinstance(board, SweepingBoard):
            self._plans = self._sweeps(board)
        if not self._plans and settings.loop.sounding != "sweep":
            self._plans = self._readings(settings.loop.readings) if settings.loop.readings else self._steps()
        if not self._plans and settings.loop.sounding == "sweep" and (1 + LEAST_PILOTS) * settle_s > MAX_DWELL_S:
            raise InputError(
                f"elements that settle in {settle_s * 1e3:.1f} ms are too slow for a sweep; leave out loop.sounding"
            )
        if not self._plans:
            raise InputError(
                f"loop.groups = {settings.loop.groups} is more than this bench can sound (at most "
                f"{MOST_GROUPS['sweep']} in a sweep that fits the board, {MOST_GROUPS['stepped']} stepped); use fewer"
            )
        self.plan = self._choose(None)

    @property
    def cycle_s(self) -> float:
        return self.plan.cycle_s * self._slowness

    @property
    def period_s(self) -> float:
        """From push to push, with the cycles back to back and no pilots between them."""
        return self._period_s(self.plan)

    @property
    def shortest_coherence_s(self) -> float:
        return self.period_s / FOLLOWED

    def memory_limit(self) -> str | None:
        """A warning, if the board's memory is what keeps the plan from having more groups, or from being a sweep."""
        settings, board = self._settings, self._board
        if (
            not isinstance(board, SweepingBoard)
            or self._costs.reading != "pilots"
            or settings.loop.sounding == "stepped"
        ):
            return None
        live = int(np.count_nonzero(~settings.surface.dead))
        if min(settings.loop.groups or MOST_GROUPS["sweep"], live) <= board.max_sweep_rows:
            return None
        elements = f"{len(settings.surface.dead)} elements"
        if not self.plan.dwell_s:
            found = f"the board's memory holds no sweep of {settings.loop.groups or 'any'} groups of {elements}, so "
            found += "patterns are shown one at a time, which is far slower"
        elif self.plan.count == self.finest().count:
            found = f"the board's memory holds a sweep of only {self.plan.count} groups of these {elements}, and that "
            found += "limits the rate, so a smaller surface may do better"
        else:
            return None
        cures = ["use a board with more memory"]
        if settings.loop.groups and board.max_sweep_rows:
            cures.append(f"lower loop.groups to {board.max_sweep_rows}")
        if len(settings.surface.table) > 2:
            cures.append("build the firmware for fewer bits (surface.bits)")
        still = f'in a still room set loop.sounding = "stepped", loop.readings = {min(live, 1000)} and a long deadline'
        return f"{found}; {', '.join(cures)}, or {still}"

    def under(self, settings: Settings) -> "Planner":
        """For the same devices and SNR."""
        return Planner(settings, self._board, self._costs, self._snr, self._settle_s)

    def finest(self) -> Plan:
        """The quickest of the best plans with the most groups, whatever the deadline."""
        most = max(plan.count for plan in self._plans)
        return self._quickest_of_best([plan for plan in self._plans if plan.count == most])

    def succeeded(self, spent_s: float, snr: float, decay: float | None) -> None:
        """Takes in a cycle's time without the solver's, the weakest hop's SNR, and `Coherence.decay`."""
        self._slowness *= float(np.clip(spent_s / self.cycle_s, 0.5, 1.5)) ** 0.15
        self._snr += 0.5 * (snr - self._snr)
        was_blind, self._decay = self._decay is None, self._decay if decay is None else decay
        self.plan = self._choose(None if was_blind and decay is not None else self.plan)

    def rejected(self, too_weak: bool) -> None:
        """A sounding that was not found wants more symbols; separate captures that do not fit want fewer groups."""
        if too_weak:
            self._snr = max(self._snr / 4, 1e-2)
        elif not self.plan.dwell_s:
            self._decay = max(self._decay or 0.0, 8 / self.cycle_s**2)
        self.plan = self._choose(None)

    def _choose(self, current: Plan | None) -> Plan:
        """The quickest of the best plans that fit. If none fits, cycles are late anyway, so the rate decides."""
        budget_s = BUDGET * self._settings.deadline_s / self._slowness
        plans = [plan for plan in self._plans if plan.cycle_s <= budget_s * (1.04 if plan is current else 1)]
        most = self._settings.loop.groups or FALLBACK_GROUPS
        plans = plans or [plan for plan in self._plans if plan.count <= most or plan.sequential]
        return self._quickest_of_best(plans, current)

    def _quickest_of_best(self, plans: list[Plan], current: Plan | None = None) -> Plan:
        gains_db = {plan: self._gain_db(plan) for plan in plans}
        if current and current in gains_db and max(gains_db.values()) < gains_db[current] + REGROUP_DB:
            plans = [plan for plan in plans if plan.groups is current.groups]
        best_db = max(gains_db[plan] for plan in plans)
        quickest = min((plan for plan in plans if gains_db[plan] >= best_db - TIE_DB), key=lambda plan: plan.cycle_s)
        keep = current in gains_db and gains_db[current] >= best_db - HYSTERESIS_DB
        return current if current and keep and current.cycle_s < 1.5 * quickest.cycle_s else quickest

    def _gain_db(self, plan: Plan) -> float:
        efficiency = DENOISING if plan.dwell_s else 1 if self._costs.reading == "response" else 1 / 8
        snr = self._snr * plan.symbols * plan.patterns / plan.count * efficiency
        focus = FOCUS * plan.count**FOCUS_POWER * snr / (1 + snr) * min(self._snr * plan.symbols / FINDABLE, 1)
        square, cube = AGEING[self._settings.loop.tracking]
        x = self._period_s(plan) / coherence_s(self._decay or 0.0)
        return 10 * math.log10(1 + focus * 10 ** (-(square * x**2 + cube * x**3) / 10))

    def _period_s(self, plan: Plan) -> float:
        return plan.cycle_s * self._slowness * (1 + HOST_SHARE) + self._costs.show_s

    def _groupings(self, most: int) -> list[np.ndarray]:
        surface, fixed = self._settings.surface, self._settings.loop.groups
        limits = [fixed] if fixed else [2**power for power in range(2, most.bit_length())]
        found = (block_groups(surface.shape, surface.dead, limit) for limit in limits)
        return list({groups.max(): groups for groups in found if groups.max() < most}.values())

    def _sweeps(self, board: SweepingBoard) -> list[Plan]:
        waveform, plans = self._settings.waveform, []
        settle = math.ceil(self._settle_s * waveform.sample_rate_hz)
        guard, settle_s = dwell_samples_for(0, waveform, settle), settle / waveform.sample_rate_hz
        shortest = board.min_dwell_s * waveform.sample_rate_hz
        fewest = max(2, math.ceil((shortest - guard) / waveform.fft_size))
        shortest_fits = fewest > 2 and not settle
        fewest = max(fewest, math.ceil(LEAST_PILOTS * settle / waveform.fft_size))
        lengths = (round(fewest * 2 ** (step / 2)) for step in range(10))
        dwells = {symbols: symbols * waveform.fft_size + guard for symbols in lengths}
        if shortest_fits:  # the shortest dwell that the board has, with its spare samples as guard
            dwells[fewest - 1] = math.ceil(shortest)
        for groups in self._groupings(min(board.max_sweep_rows, MOST_GROUPS["sweep"])):
            count = int(groups.max()) + 1
            patterns = period(sweep_rows(count))
            for symbols, dwell in dwells.items():
                samples, dwell_s = capture_samples(patterns, dwell), dwell / waveform.sample_rate_hz
                if samples <= MAX_SWEEP_SAMPLES and dwell_s <= min(MAX_DWELL_S, board.max_dwell_s):
                    capture_s = self._costs.capture_s + samples * self._costs.sample_s
                    cycle_s = self._cycle_s(capture_s + ESTIMATE_S, capture_s - samples / waveform.sample_rate_hz)
                    plans.append(Plan(groups, count, patterns, symbols, samples, dwell_s, cycle_s, settle_s))
        return plans

    def _readings(self, readings: int) -> list[Plan]:
        """The pattern that is pushed, and measured, is the last of the readings."""
        surface, costs, plans = self._settings.surface, self._costs, []
        groups = block_groups(surface.shape, surface.dead, self._settings.loop.groups or len(surface.dead))
        for symbols in (16, 64, 256) if costs.reading == "pilots" else (costs.reading_symbols,):
            samples = symbols * self._settings.waveform.fft_size
            cycle_s = self._cycle_s((readings - 1) * (costs.show_s + costs.capture_s + samples * costs.sample_s))
            count = int(groups.max()) + 1
            plans.append(Plan(groups, count, readings - 1, symbols, samples, None, cycle_s, sequential=True))
        return plans

    def _steps(self) -> list[Plan]:
        costs, plans = self._costs, []
        shares_phase = costs.reading == "response"  # least squares then serves, with a quarter of the patterns
        for groups in self._groupings(MOST_GROUPS["sweep" if shares_phase else "stepped"]):
            count = int(groups.max()) + 1
            patterns = len(training_flips(count)) if shares_phase else patterns_needed(count)
            for symbols in (16, 64, 256) if costs.reading == "pilots" else (costs.reading_symbols,):
                samples = symbols * self._settings.waveform.fft_size
                cycle_s = self._cycle_s(patterns * (costs.show_s + costs.capture_s + samples * costs.sample_s))
                plans.append(Plan(groups, count, patterns, symbols, samples, None, cycle_s))
        return plans

    def _cycle_s(self, hop_s: float, transfer_s: float = 0.0) -> float:
        """A sweep's transfer is hidden behind the next slot, in all slots but the last."""
        costs, slots = self._costs, len(self._settings.slots)
        return slots * (hop_s + 2 * costs.switch_s) - (slots - 1) * transfer_s - costs.switch_s + costs.load_s
