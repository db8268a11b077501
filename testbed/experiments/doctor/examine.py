"""Every check in order. A fault stops only the checks that depend on it."""

from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

import numpy as np

from testbed.bench.file import Bench
from testbed.experiments.doctor.devices import Opened, open_what_works
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.latency import time_board, time_radio
from testbed.experiments.doctor.links import check_link
from testbed.experiments.doctor.probe import Probe
from testbed.experiments.doctor.switching import check_surface

RANDOM_PATTERNS = 8


def examine(bench: Bench, seed: int = 0) -> Findings:
    """Findings, as they are made. The radios transmit pilots meanwhile; closing the generator mutes them."""
    with ExitStack() as stack:
        if opened := (yield from open_what_works(bench, seed, stack)):
            yield from _examine_opened(bench, opened, np.random.default_rng(seed))
        else:
            yield Finding("skipped", "devices", "bench", "a simulated bench needs the surface's states")


def _examine_opened(bench: Bench, opened: Opened, rng: np.random.Generator) -> Findings:
    lab, has_board = opened.lab, opened.has_board
    surface, radios = lab.settings.surface, lab.transceivers.radios
    patterns = surface.random_patterns(RANDOM_PATTERNS, rng)
    if has_board:
        try:
            yield from time_board(bench, lab.board, patterns, lab.clock)
        except OSError as error:
            yield Finding("fault", "latency", "board", str(error))
            has_board = False
    for role, radio in radios.items():
        yield from _guarded("latency", role, time_radio(bench, role, radio, lab.clock))

    links: list[tuple[Probe, float]] = []
    for link in bench.all_links:
        probe = Probe(lab, link, has_board)
        if missing := [role for role in (link.sender, link.receiver) if role not in radios]:
            yield Finding("skipped", "link", probe.name, f"it needs the {' and the '.join(missing)}")
            continue
        checks = check_link(probe, getattr(bench.radios, link.receiver), patterns, link in bench.links)
        if (gain_db := (yield from _guarded("link", probe.name, checks))) is not None:
            links.append((probe, gain_db))

    if has_board and opened.has_states and links:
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
