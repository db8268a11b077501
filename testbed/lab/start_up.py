"""As a lab opens: set the receivers' gains, and measure what each device's calls cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.ofdm.waveform import Waveform
from firmware_iface.clock import Clock
from testbed.devices.devices import Devices
from testbed.devices.surface import Surface
from testbed.lab.settings import Settings
from testbed.lab.transceivers import Heard, Transceivers

FOCUSED_DBFS = -11.0  # the rms to aim for once the surface is focused: the pilot's peaks then fit, with room for error
MOST_ROOM_DB = 22.0  # kept free for the surface's gain; any more, and the ADC's own noise would hide random patterns
LEVEL_ATTEMPTS, LEVEL_PATTERNS = 4, 4
VARIANCE_SAFETY = 10.0  # four patterns show less than a tenth of the true variance once in 25 times
NEAR_DB = 6.0  # a level this near its target was not clipped or buried, so one step of gain corrects it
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
    reading: Literal["pilots", "power", "response"] = "pilots"
    """What a capture gives. An instrument's is one power, or responses that share a phase with all the others."""
    reading_symbols: int = 0
    """The pilot symbols that an instrument's reading is as good as."""


def set_levels(devices: Devices, radios: Transceivers, settings: Settings, rng: np.random.Generator) -> float:
    """Leaves room for the surface's gain over random patterns. Returns the weakest hop's mean SNR under them."""
    surface = settings.surface
    snrs = []
    for receiver in radios.receivers.values():
        receiver.set_gain(receiver.gain_db)
    for hop in settings.hops:
        for _ in range(LEVEL_ATTEMPTS):
            radios.measure_floors()
            heard = []
            with radios.sending(hop.slot):
                for pattern in surface.random_patterns(LEVEL_PATTERNS, rng):
                    devices.board.show(pattern)
                    heard += radios.read([hop])
            focus = 10 ** (_room_db(heard, len(surface.dead)) / 10)
            level_dbfs = 10 * np.log10(np.mean([_focused_power(one, radios.waveform, focus) for one in heard]) + 1e-12)
            error_db = float(np.clip(FOCUSED_DBFS - level_dbfs, -30, 30))
            if not radios.receivers[hop.receiver].change_gain(error_db) or abs(error_db) < NEAR_DB:
                break
        snrs.append(np.mean([one.sinr for one in heard]))
    radios.measure_floors()
    return float(min(snrs))


def _room_db(heard: list[Heard], elements: int) -> float:
    """The most that focusing can add to these random patterns. Beside a strong direct path, that is little."""
    amplitudes = np.sqrt([one.sinr for one in heard])
    # Half of the surface's power moves the amplitude.
    share = VARIANCE_SAFETY * 2 * amplitudes.var(axis=0, ddof=1).sum() / (np.mean(amplitudes**2, axis=0).sum() + 1e-30)
    return min(20 * np.log10(1 + np.sqrt(elements * share)), 10 * np.log10(elements), MOST_ROOM_DB)


def _focused_power(heard: Heard, waveform: Waveform, focus: float) -> float:
    """Per sample and without the bursts, had the surface multiplied it by `focus`. Tones do not grow with it."""
    if heard.capture.clipped or heard.jammed:
        return focus * float(np.var(heard.capture.samples))
    noise = heard.capture.noise
    return focus * (float(heard.sinr @ heard.pilots.noise_powers) + noise.sample_power(waveform)) + noise.tone_power


def measure_costs(devices: Devices, radios: Transceivers, settings: Settings, rng: np.random.Generator) -> Costs:
    clock, hop = devices.clock, settings.hops[:1]
    short_s = median_s(lambda: radios.listen(hop, SHORT)(), clock)
    long_s = median_s(lambda: radios.listen(hop, LONG)(), clock)
    sample_s = max((long_s - short_s) / (LONG - SHORT), 1 / radios.waveform.sample_rate_hz)
    switch_s = median_s(radios.reload_pilots, clock) / (2 * len(settings.slots))
    return Costs(switch_s, max(short_s - SHORT * sample_s, 0), sample_s, *time_board(devices, settings.surface, rng))


def time_board(devices: Devices, surface: Surface, rng: np.random.Generator) -> tuple[float, float]:
    """`Costs.show_s` and `Costs.load_s`."""
    return (
        median_s(lambda: devices.board.show(surface.random_patterns(1, rng)[0]), devices.clock),
        median_s(lambda: devices.board.load(surface.random_patterns(2, rng)), devices.clock),
    )


def median_s(call: Callable[[], object], clock: Clock) -> float:
    times_s = []
    for _ in range(3):
        start_s = clock.now_s()
        call()
        times_s.append(clock.now_s() - start_s)
    return float(np.median(times_s))
