"""Before the first cycle: set the receivers' gains, and measure what each device's calls cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.devices.surface import Surface
from testbed.lab.air import LISTENERS, MEASURE_SYMBOLS, Air

FOCUSED_DBFS = -14.0  # the rms to aim for once the surface is focused
SHORT, LONG = 2048, 32768  # samples of the two captures that are timed


@dataclass(frozen=True)
class Costs:
    """Seconds on the bench's clock."""

    switch_s: float
    """One transmitter on or off."""
    capture_s: float
    """A capture's latency."""
    sample_s: float
    """Each sample of a capture: taking it and moving it."""
    show_s: float
    load_s: float


def set_levels(air: Air, surface: Surface, rng: np.random.Generator) -> float:
    """Leaves room for the surface's gain over random patterns. Returns the weaker hop's mean SNR under them."""
    target_dbfs = FOCUSED_DBFS - min(10 * np.log10(len(surface.dead)), 22)
    snrs = []
    for slot in (0, 1):
        for _ in range(4):
            air.rest()
            captures = []
            with air.sending(slot):
                for pattern in surface.random_patterns(4, rng):
                    air.devices.board.show(pattern)
                    captures.append(air.listen(slot, MEASURE_SYMBOLS * air.waveform.fft_size)()[0])
            level_dbfs = 10 * np.log10(np.mean([np.var(capture.samples) for capture in captures]) + 1e-12)
            error_db = float(np.clip(target_dbfs - level_dbfs, -30, 30))
            if not air.receivers[LISTENERS[slot]].change_gain(error_db) or abs(error_db) < 6:
                break
        snrs.append(np.mean([air.snr(capture) for capture in captures]))
    return float(min(snrs))


def measure_costs(air: Air, surface: Surface, rng: np.random.Generator) -> Costs:
    board, clock = air.devices.board, air.devices.clock

    def median_s(call: Callable[[], object]) -> float:
        times_s = []
        for _ in range(3):
            start_s = clock.now_s()
            call()
            times_s.append(clock.now_s() - start_s)
        return float(np.median(times_s))

    short_s, long_s = median_s(lambda: air.listen(0, SHORT)()), median_s(lambda: air.listen(0, LONG)())
    sample_s = max((long_s - short_s) / (LONG - SHORT), 1 / air.waveform.sample_rate_hz)
    return Costs(
        switch_s=median_s(air.reload_pilots) / 4,
        capture_s=max(short_s - SHORT * sample_s, 0),
        sample_s=sample_s,
        show_s=median_s(lambda: board.show(surface.random_patterns(1, rng)[0])),
        load_s=median_s(lambda: board.load(surface.random_patterns(2, rng))),
    )
