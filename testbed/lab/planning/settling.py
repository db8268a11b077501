"""Measuring over the air how fast the elements settle, with a board that has a timer."""

from typing import cast

import numpy as np

from controller.estimation.estimate import NotFound
from controller.estimation.surface.settling import Settling, fit_settling
from controller.estimation.sweep.switching import capture_samples
from firmware_iface.board import SweepingBoard
from firmware_iface.walsh_sweep import BLOCK_ROWS, Sweep, period
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.patterns import farthest_pair
from testbed.lab.planning.plan import MAX_SWEEP_SAMPLES
from testbed.lab.settings import Settings

FIRST_DWELL_S, FEWEST_SYMBOLS = 400e-6, 10  # enough for a time constant of 65 us; slower elements get longer dwells
LONGER = 4
ATTEMPTS = 5
SLOWEST_SHARE = 1 / 6  # of the dwell: a longer time constant has not died away when the settled response is read
PRECISION = 0.15  # of the time constant, which then fixes the guard well enough
# A time constant under this share of the shortest dwell's pilots needs no guard: under 3% of a step reaches them.
NEGLIGIBLE = 0.1


def measure_settling(acquirer: Acquirer, rng: np.random.Generator) -> Settling | None:
    """Plays slow sweeps until the time constant is known well enough. None if the surface is too faint to show it."""
    board = cast(SweepingBoard, acquirer.take_board())
    settings = acquirer.settings
    waveform, surface = settings.waveform, settings.surface
    rate_hz = waveform.sample_rate_hz
    patterns = period(BLOCK_ROWS)
    pair = farthest_pair(surface.table)
    dwell_s = max(FIRST_DWELL_S, FEWEST_SYMBOLS * waveform.fft_size / rate_hz, board.min_dwell_s)
    fits: list[Settling] = []
    for attempt in range(ATTEMPTS):
        count = capture_samples(2 * patterns, dwell_s * rate_hz)
        if count > MAX_SWEEP_SAMPLES or dwell_s > board.max_dwell_s:
            break
        swapped = rng.integers(2, size=len(surface.dead))
        codes = rng.permutation(len(surface.dead)) % (BLOCK_ROWS - 1) + 1
        base, flipped = pair[[swapped, 1 - swapped]] * ~surface.dead
        board.play(Sweep(base, flipped, codes, BLOCK_ROWS), dwell_s)
        hop = settings.hops[attempt % len(settings.hops)]
        with acquirer.sending(hop.slot):
            (capture,) = acquirer.radios.listen([hop], count)()
        try:
            fit = fit_settling(capture.samples, capture.noise, patterns, dwell_s * rate_hz, waveform)
        except NotFound:
            dwell_s *= LONGER if attempt == ATTEMPTS - 2 and not fits else 1  # they may be far too slow to follow
            continue
        if fit.time_constant_s - fit.uncertainty_s > SLOWEST_SHARE * dwell_s:
            dwell_s = LONGER * dwell_s
            fits = []
            continue
        fits.append(fit)
        pooled = _pooled(fits, rate_hz)
        if pooled.uncertainty_s < max(PRECISION * pooled.time_constant_s, _negligible_s(board, settings) / 3):
            break
    return _pooled(fits, rate_hz) if fits else None


def guard_s(settling: Settling | None, board: SweepingBoard, settings: Settings) -> float:
    """The time to leave after each switch: none, unless the elements are surely slow."""
    if settling and settling.time_constant_s - 2.5 * settling.uncertainty_s > _negligible_s(board, settings):
        return settling.settle_s
    return 0.0


def _negligible_s(board: SweepingBoard, settings: Settings) -> float:
    return NEGLIGIBLE * max(2 * settings.waveform.fft_size / settings.waveform.sample_rate_hz, board.min_dwell_s)


def _pooled(fits: list[Settling], rate_hz: float) -> Settling:
    """By inverse variance. No fit is surer than one sample."""
    weights = np.array([1 / (fit.uncertainty_s**2 + rate_hz**-2) for fit in fits])
    return Settling(
        float(np.average([fit.time_constant_s for fit in fits], weights=weights)), float(weights.sum() ** -0.5)
    )
