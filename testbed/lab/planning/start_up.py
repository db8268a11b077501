"""As a lab opens: set the receivers' gains, and measure what each device's calls cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from controller.estimation.surface.settling import Settling
from controller.ofdm.waveform import Waveform
from firmware_iface.board import SweepingBoard
from firmware_iface.clock import Clock
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.acquire.instrument import InstrumentMeter
from testbed.lab.acquire.meter import Measurement
from testbed.lab.capture import Capture
from testbed.lab.estimators import load_kernels
from testbed.lab.planning.plan import Costs
from testbed.lab.planning.settling import guard_s, measure_settling

FOCUSED_DBFS = -11.0  # the rms to aim for once the surface is focused: the pilot's peaks then fit, with room for error
MOST_ROOM_DB = 22.0  # kept free for the surface's gain; any more, and the ADC's own noise would hide random patterns
LEVEL_ATTEMPTS, LEVEL_PATTERNS = 4, 4
REPEATS = 4  # of an instrument's reading under each of those patterns, which show its noise
VARIANCE_SAFETY = 10.0  # four patterns show less than a tenth of the true variance once in 25 times
NEAR_DB = 6.0  # a level this near its target was not clipped or buried, so one step of gain corrects it
SHORT, LONG = 2048, 32768  # samples of the two captures that are timed


@dataclass(frozen=True)
class StartUp:
    snr: float
    """The weakest hop's mean SNR under random patterns."""
    costs: Costs
    settling: Settling | None = None
    """The elements' time constant. None if the board has no timer, or the surface was too faint to show it."""
    settle_s: float = 0.0
    """The time that the elements are given after each switch."""


def start_up(acquirer: Acquirer, rng: np.random.Generator) -> StartUp:
    if isinstance(acquirer.meter, InstrumentMeter):
        return _start_instrument(acquirer, acquirer.meter, rng)
    settings, board = acquirer.settings, acquirer.board
    load_kernels(sweeps=isinstance(board, SweepingBoard))
    for receiver in acquirer.radios.receivers.values():
        receiver.measure_own_noise()
    snr = set_levels(acquirer, rng)
    settling = None
    settle_s = settings.settle_s
    if isinstance(board, SweepingBoard):
        settling = measure_settling(acquirer, rng)
        settle_s = max(settle_s, guard_s(settling, board, settings))
    costs = _time_radios(acquirer, rng)
    # The board's driver waits for as long as the bench file says, and a capture takes a while to begin.
    acquirer.radios.guard_s = max(settle_s - settings.settle_s - costs.capture_s / 2, 0)
    lag_s = _learn_lag(acquirer, rng)
    if lag_s:
        settle_s += lag_s + costs.capture_s / 2
    return StartUp(snr, replace(costs, show_s=costs.show_s + lag_s), settling, settle_s)


def _learn_lag(acquirer: Acquirer, rng: np.random.Generator) -> float:
    if acquirer.doubt:  # readings that are wrong anyway could pass for late ones
        return 0.0
    lag = acquirer.learn_lag(acquirer.settings.hops[0], rng)
    if lag.readings:
        wait_ms = math.ceil(1e3 * (acquirer.settings.settle_s + lag.wait_s))
        found = f"the elements or the meter are slow, so each reading waits {1e3 * lag.wait_s:.3g} ms more"
        acquirer.warn("lag", f"{found}; if it is the elements, set surface.settle_ms = {wait_ms}")
    return lag.wait_s


def survey_instrument(acquirer: Acquirer, meter: InstrumentMeter, patterns: Sequence[np.ndarray | None]) -> float:
    """Has the meter learn its noise from repeated readings under each pattern. Returns their mean SNR."""
    repeated = [shown for pattern in patterns for shown in [pattern] + [None] * (REPEATS - 1)]
    (heard,) = acquirer.read_each(repeated, acquirer.settings.hops)
    return meter.learn_noise(np.reshape([one.response for one in heard], (len(patterns), REPEATS, -1)))


def _start_instrument(acquirer: Acquirer, meter: InstrumentMeter, rng: np.random.Generator) -> StartUp:
    settings, clock = acquirer.settings, acquirer.clock
    _learn_lag(acquirer, rng)
    snr = survey_instrument(acquirer, meter, list(settings.surface.random_patterns(LEVEL_PATTERNS, rng)))
    with meter.sending():
        read_s = median_s(lambda: meter.read(settings.hops), clock)
    switch_s = median_s(lambda: meter.set_output(False), clock)
    reading: Literal["response", "power"] = "response" if meter.coherent else "power"
    symbols = max(round(1 / meter.variance), 1)
    return StartUp(snr, Costs(switch_s, read_s, 0.0, *_time_board(acquirer, rng), reading, symbols))


def set_levels(acquirer: Acquirer, rng: np.random.Generator) -> float:
    """Leaves room for the surface's gain over random patterns. Returns the weakest hop's mean SNR under them."""
    radios, surface = acquirer.radios, acquirer.settings.surface
    snrs = []
    for receiver in radios.receivers.values():
        receiver.restart_agc()
    for hop in acquirer.settings.hops:
        for _ in range(LEVEL_ATTEMPTS):
            radios.measure_floors()
            (heard,) = acquirer.read_each(surface.random_patterns(LEVEL_PATTERNS, rng), [hop])
            if len(clear := [one for one in heard if not one.jammed]) > 1:  # a burst must not set the gain
                heard = clear
            focus = 10 ** (_room_db(heard, len(surface.dead)) / 10)
            level_dbfs = 10 * np.log10(np.mean([_focused_power(one, radios.waveform, focus) for one in heard]) + 1e-12)
            error_db = float(np.clip(FOCUSED_DBFS - level_dbfs, -30, 30))
            if not radios.receivers[hop.receiver].change_gain(error_db) or abs(error_db) < NEAR_DB:
                break
        radios.check_offset(heard)
        snrs.append(np.mean([one.sinr for one in heard]))
    radios.measure_floors()
    return float(min(snrs))


def _room_db(heard: list[Measurement], elements: int) -> float:
    """The most that focusing can add to these random patterns. Beside a strong direct path, that is little."""
    amplitudes = np.sqrt([one.sinr for one in heard])
    # Half of the surface's power moves the amplitude.
    share = VARIANCE_SAFETY * 2 * amplitudes.var(axis=0, ddof=1).sum() / (np.mean(amplitudes**2, axis=0).sum() + 1e-30)
    return min(20 * np.log10(1 + np.sqrt(elements * share)), 10 * np.log10(elements), MOST_ROOM_DB)


def _focused_power(heard: Measurement, waveform: Waveform, focus: float) -> float:
    """Per sample and without the bursts, had the surface multiplied it by `focus`. Tones do not grow with it."""
    capture = cast(Capture, heard.capture)
    if heard.spoilt:
        return focus * float(np.var(capture.samples))
    return focus * (heard.signal_power + capture.noise.sample_power(waveform)) + capture.noise.tone_power


def _time_radios(acquirer: Acquirer, rng: np.random.Generator) -> Costs:
    radios, clock = acquirer.radios, acquirer.clock
    hop = acquirer.settings.hops[:1]
    short_s = median_s(lambda: radios.listen(hop, SHORT)(), clock)
    long_s = median_s(lambda: radios.listen(hop, LONG)(), clock)
    sample_s = max((long_s - short_s) / (LONG - SHORT), 1 / radios.waveform.sample_rate_hz)
    switch_s = median_s(radios.reload_pilots, clock) / (2 * len(acquirer.settings.slots))
    return Costs(switch_s, max(short_s - SHORT * sample_s, 0), sample_s, *_time_board(acquirer, rng))


def _time_board(acquirer: Acquirer, rng: np.random.Generator) -> tuple[float, float]:
    """`Costs.show_s` and `Costs.load_s`."""
    board = acquirer.take_board()
    surface = acquirer.settings.surface
    return (
        median_s(lambda: board.show(surface.random_patterns(1, rng)[0]), acquirer.clock),
        median_s(lambda: board.load(surface.random_patterns(2, rng)), acquirer.clock),
    )


def median_s(call: Callable[[], object], clock: Clock, repeats: int = 3) -> float:
    """The time that a call takes."""
    times_s = []
    for _ in range(repeats):
        start_s = clock.now_s()
        call()
        times_s.append(clock.now_s() - start_s)
    return float(np.median(times_s))
