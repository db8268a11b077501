"""Every way in which a bench can be sounded, each with the time that its measured costs predict."""

import math
from collections.abc import Iterator

import numpy as np

from controller import InputError
from controller.estimation.magnitudes import patterns_needed
from controller.estimation.shared_phase import training_flips
from controller.estimation.sweep.switching import capture_samples, dwell_samples_for
from controller.groups import block_groups
from firmware_iface.board import Board, SweepingBoard
from firmware_iface.walsh_sweep import period
from testbed.lab.planning.plan import MAX_SWEEP_SAMPLES, Costs, Plan, sweep_rows
from testbed.lab.settings import Settings

MOST_GROUPS, MOST_RETRIEVED = 1024, 256  # that least squares solves within a cycle; and that phase retrieval does
MAX_DWELL_S = 3e-3  # in any longer, one capture a pattern is as quick
ESTIMATE_S = 0.5e-3  # a first guess at the host's time for a slot. The planner corrects it by the cycles' real times
LEAST_PILOTS = 0.25  # of the settling time: fewer could not carry the carrier's phase across it


def candidates(settings: Settings, board: Board, costs: Costs, settle_s: float) -> list[Plan]:
    """Sweeps where the bench can and may play them, and otherwise single patterns. Raises InputError if none fits."""
    wanted = settings.loop.sounding
    if wanted == "sweep" and not isinstance(board, SweepingBoard):
        raise InputError('loop.sounding = "sweep" needs a rislink board, and only one; leave it out')
    if wanted == "sweep" and costs.reading != "pilots":
        raise InputError('loop.sounding = "sweep" needs radios, which take samples; leave it out')
    plans = []
    if isinstance(board, SweepingBoard) and may_sweep(settings, costs):
        plans = list(_sweeps(settings, board, costs, settle_s))
    if not plans and wanted != "sweep":
        plans = list(_steps(settings, costs))
    if plans:
        return plans
    if wanted == "sweep" and (1 + LEAST_PILOTS) * settle_s > MAX_DWELL_S:
        raise InputError(
            f"elements that settle in {settle_s * 1e3:.1f} ms are too slow for a sweep; leave out loop.sounding"
        )
    raise InputError(
        f"loop.groups = {settings.loop.groups} is more than this bench can sound (at most {MOST_GROUPS} in a sweep "
        f"that fits the board, {MOST_RETRIEVED} stepped); use fewer"
    )


def may_sweep(settings: Settings, costs: Costs) -> bool:
    return settings.loop.sounding != "stepped" and costs.reading == "pilots"


def memory_limit(settings: Settings, most_rows: int, plan: Plan) -> str | None:
    """A warning, if a board's memory for so many rows keeps this plan from more groups, or from being a sweep."""
    surface, asked = settings.surface, settings.loop.groups
    live = int(np.count_nonzero(~surface.dead))
    if min(asked or MOST_GROUPS, live) <= most_rows or (plan.dwell_s and sweep_rows(plan.count) < most_rows):
        return None
    if plan.dwell_s:
        found = f"a sweep of only {plan.count} groups of these {len(surface.dead)} elements, which limits the rate"
    else:
        found = f"no sweep of {asked or 'any'} groups of these {len(surface.dead)} elements, so each pattern is shown "
        found += "alone, which is far slower"
    cures = ["use a board with more memory"]
    if asked and most_rows:
        cures.append(f"lower loop.groups to {most_rows}")
    if len(surface.table) > 2:
        cures.append("build the firmware for fewer bits (surface.bits)")
    still = f'in a still room set loop.sounding = "stepped", loop.readings = {min(live, 1000)} and a long deadline'
    return f"the board's memory holds {found}; {', '.join(cures)}, or {still}"


def _groupings(settings: Settings, most: int) -> list[np.ndarray]:
    """Blocks of as many groups as the bench file asks for, or else of each power of two up to `most`."""
    limits = [settings.loop.groups] if settings.loop.groups else [2**power for power in range(2, most.bit_length())]
    found = (block_groups(settings.surface.shape, settings.surface.dead, limit) for limit in limits)
    return list({groups.max(): groups for groups in found if groups.max() < most}.values())


def _sweeps(settings: Settings, board: SweepingBoard, costs: Costs, settle_s: float) -> Iterator[Plan]:
    waveform = settings.waveform
    rate_hz = waveform.sample_rate_hz
    settle = math.ceil(settle_s * rate_hz)
    guard = dwell_samples_for(0, waveform, settle)
    shortest = board.min_dwell_s * rate_hz
    fewest = max(2, math.ceil((shortest - guard) / waveform.fft_size))
    first = max(fewest, math.ceil(LEAST_PILOTS * settle / waveform.fft_size))
    lengths = (round(first * 2 ** (step / 2)) for step in range(10))
    dwells = {symbols: symbols * waveform.fft_size + guard for symbols in lengths}
    if fewest > 2 and not settle:  # the shortest dwell that the board has, with its spare samples as guard
        dwells[fewest - 1] = math.ceil(shortest)
    for groups in _groupings(settings, min(board.max_sweep_rows, MOST_GROUPS)):
        count = int(groups.max()) + 1
        patterns = period(sweep_rows(count))
        for symbols, dwell in dwells.items():
            samples = capture_samples(patterns, dwell)
            if samples <= MAX_SWEEP_SAMPLES and dwell / rate_hz <= min(MAX_DWELL_S, board.max_dwell_s):
                capture_s = costs.capture_s + samples * costs.sample_s
                cycle_s = _cycle_s(settings, costs, capture_s + ESTIMATE_S, capture_s - samples / rate_hz)
                yield Plan(groups, count, patterns, symbols, samples, dwell / rate_hz, cycle_s, settle / rate_hz)


def _steps(settings: Settings, costs: Costs) -> Iterator[Plan]:
    """One capture, or one instrument's reading, for each pattern."""
    surface, readings = settings.surface, settings.loop.readings
    shares_phase = costs.reading == "response"  # least squares then serves, with a quarter of the patterns
    if readings:
        groupings = [block_groups(surface.shape, surface.dead, settings.loop.groups or len(surface.dead))]
    else:
        groupings = _groupings(settings, MOST_GROUPS if shares_phase else MOST_RETRIEVED)
    for groups in groupings:
        count = int(groups.max()) + 1
        if readings:
            patterns = readings - 1  # the pattern that is pushed, and measured, is the last of the readings
        elif shares_phase:
            patterns = len(training_flips(count))
        else:
            patterns = patterns_needed(count)
        for symbols in (16, 64, 256) if costs.reading == "pilots" else (costs.reading_symbols,):
            samples = symbols * settings.waveform.fft_size
            cycle_s = _cycle_s(settings, costs, patterns * (costs.show_s + costs.capture_s + samples * costs.sample_s))
            yield Plan(groups, count, patterns, symbols, samples, None, cycle_s, sequential=bool(readings))


def _cycle_s(settings: Settings, costs: Costs, slot_s: float, transfer_s: float = 0.0) -> float:
    """A sweep's transfer is hidden behind the next slot, in all slots but the last."""
    slots = len(settings.slots)
    return slots * (slot_s + 2 * costs.switch_s) - (slots - 1) * transfer_s - costs.switch_s + costs.load_s
