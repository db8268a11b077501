"""Every check in order. A fault stops only the checks that depend on it."""

from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

import numpy as np

from sim.propagation import PATHS
from testbed.bench.file import Bench
from testbed.experiments.doctor.devices import Opened, open_devices
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.latency import time_board, time_radio
from testbed.experiments.doctor.links import check_link
from testbed.experiments.doctor.probe import Probe
from testbed.experiments.doctor.switching import check_surface
from testbed.lab.settings import to_waveform

RANDOM_PATTERNS = 8


def examine(bench: Bench, seed: int = 0) -> Findings:
    """Findings, as they are made. The radios transmit pilots meanwhile; closing the generator mutes them."""
    with ExitStack() as stack:
        opened = yield from open_devices(bench, seed, stack)
        yield from _examine_opened(bench, opened, np.random.default_rng(seed))


def _examine_opened(bench: Bench, opened: Opened, rng: np.random.Generator) -> Findings:
    board, surface = opened.board, opened.surface
    if surface:
        patterns = surface.random_patterns(RANDOM_PATTERNS, rng)
    else:
        patterns = rng.integers(2, size=(RANDOM_PATTERNS, bench.surface.geometry.elements))
    if board:
        try:
            yield from time_board(bench, board, patterns, opened.clock)
        except OSError as error:
            yield Finding("fault", "latency", "board", str(error))
            board = None
    for role, radio in opened.radios.items():
        yield from _guarded("latency", role, time_radio(bench, role, radio, opened.clock))

    waveform = to_waveform(bench.waveform)
    links: list[tuple[Probe, float]] = []
    for index, (sender, receiver) in enumerate(PATHS):
        probe, needed = Probe(sender, receiver, opened.radios, board, waveform), index <= bench.solver.case
        if missing := [role for role in (sender, receiver) if role not in opened.radios]:
            yield Finding("skipped", "link", probe.name, f"it needs the {' and the '.join(missing)}")
            continue
        checks = check_link(probe, getattr(bench.radios, receiver), patterns, needed)
        if (gain_db := (yield from _guarded("link", probe.name, checks))) is not None:
            links.append((probe, gain_db))

    if board and surface and links:
        yield from _guarded("surface", "board", check_surface(links, surface, rng))
    else:
        yield Finding("skipped", "surface", "board", "it needs the board, its states and one working link")


def _guarded(check: str, subject: str, findings: Generator[Finding, None, Any]) -> Generator[Finding, None, Any]:
    """A device that fails during a check is that check's fault."""
    try:
        return (yield from findings)
    except OSError as error:
        yield Finding("fault", check, subject, str(error))
        return None
