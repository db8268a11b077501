"""How long each device takes to answer."""

from functools import partial

import numpy as np

from firmware_iface import Board
from firmware_iface.clock import Clock
from testbed.bench.file import Bench
from testbed.devices.radios.radio import Radio
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.tester import CAPTURE_SAMPLES
from testbed.lab.planning.start_up import median_s

REPEATS = 7
FTDI_TIMER_S = np.linspace(15.5e-3, 17e-3, 61)  # nominally 16 ms, and it runs freely
EXCHANGES = 24
IN_STEP = 0.75  # the mean of so many phasors of unrelated times is this long about once in a million


def time_radio(bench: Bench, role: str, radio: Radio, clock: Clock) -> Findings:
    setting_ms = 1e3 * median_s(radio.mute, clock, REPEATS)
    capture_ms = 1e3 * median_s(lambda: radio.capture(CAPTURE_SAMPLES)(), clock, REPEATS)
    found = f"{setting_ms:.1f} ms a setting, {capture_ms:.1f} ms for {CAPTURE_SAMPLES} samples"
    yield Finding("ok", "latency", role, f"{found} ({bench.times})")


def time_board(bench: Bench, board: Board, patterns: np.ndarray, clock: Clock) -> Findings:
    show_ms = []
    ends_s = []
    for index, wait_s in enumerate(np.random.default_rng(0).uniform(0, FTDI_TIMER_S.mean(), EXCHANGES)):
        clock.sleep(wait_s)
        show_ms.append(1e3 * median_s(partial(board.show, patterns[index % len(patterns)]), clock, 1))
        ends_s.append(clock.now_s())
    push_ms = [1e3 * median_s(partial(board.load, patterns[at : at + 2]), clock, 1) for at in range(len(patterns) - 1)]
    found = f"{np.median(show_ms):.1f} ms a pattern, {np.median(push_ms):.1f} ms a checked push ({bench.times})"
    # Whenever they were asked for, replies come at the ticks of a bridge's timer.
    if np.abs(np.exp(2j * np.pi * np.divide.outer(ends_s, FTDI_TIMER_S)).mean(axis=0)).max() > IN_STEP:
        cure = "if its USB bridge is an FTDI, set the latency timer to 1 ms (see docs/troubleshooting.md)"
        yield Finding("warning", "latency", "board", f"{found}, and replies come only every 16 ms; {cure}")
    else:
        yield Finding("ok", "latency", "board", found)
