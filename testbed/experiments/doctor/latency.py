"""How long each device takes to answer."""

from collections.abc import Callable
from functools import partial

import numpy as np

from firmware_iface import Board
from firmware_iface.clock import Clock
from testbed.bench.file import Bench
from testbed.devices.radios.radio import Radio
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.probe import CAPTURE_SAMPLES

REPEATS = 7
FTDI_TIMER_MS = (15.0, 23.0)  # its 16 ms, and at most a pattern's bytes


def time_radio(bench: Bench, role: str, radio: Radio, clock: Clock) -> Findings:
    setting_ms = np.median([_time_ms(radio.mute, clock) for _ in range(REPEATS)])
    capture_ms = np.median([_time_ms(lambda: radio.capture(CAPTURE_SAMPLES)(), clock) for _ in range(REPEATS)])
    found = f"{setting_ms:.1f} ms a setting, {capture_ms:.1f} ms for {CAPTURE_SAMPLES} samples"
    yield Finding("ok", "latency", role, f"{found} ({_kind(bench)})")


def time_board(bench: Bench, board: Board, patterns: np.ndarray, clock: Clock) -> Findings:
    show_ms = [_time_ms(partial(board.show, pattern), clock) for pattern in patterns]
    push_ms = [_time_ms(partial(board.load, patterns[at : at + 2]), clock) for at in range(len(patterns) - 1)]
    found = f"{np.median(show_ms):.1f} ms a pattern, {np.median(push_ms):.1f} ms a checked push ({_kind(bench)})"
    quickest_ms = min(show_ms) - bench.surface.settle_ms
    if bench.surface.board != "text" and FTDI_TIMER_MS[0] <= quickest_ms <= FTDI_TIMER_MS[1]:
        cure = "if its USB bridge is an FTDI, set the latency timer to 1 ms (see docs/troubleshooting.md)"
        yield Finding("warning", "latency", "board", f"{found}; {cure}")
    else:
        yield Finding("ok", "latency", "board", found)


def _time_ms(call: Callable[[], object], clock: Clock) -> float:
    start_s = clock.now_s()
    call()
    return (clock.now_s() - start_s) * 1e3


def _kind(bench: Bench) -> str:
    return "modelled" if bench.simulated else "measured"
