"""Every check in order. A fault stops only the checks that depend on it."""

from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

import numpy as np

from controller import InputError
from testbed.bench.file import Bench
from testbed.bench.topology import Link
from testbed.experiments.calibrate.powers import Read, reader
from testbed.experiments.doctor.amplifier import check_amplifier
from testbed.experiments.doctor.bands import check_carrier
from testbed.experiments.doctor.devices import Opened, open_what_works
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.instrument import SUBJECT, check_instrument
from testbed.experiments.doctor.interference import Disturbed, check_air, suggest_carrier
from testbed.experiments.doctor.latency import time_board, time_radio
from testbed.experiments.doctor.links import check_link
from testbed.experiments.doctor.streaming import check_streams
from testbed.experiments.doctor.surface import check_settling, check_states, check_switching
from testbed.experiments.doctor.tester import LinkTester
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.acquire.instrument import InstrumentMeter
from testbed.lab.parts import start_parts

RANDOM_PATTERNS = 8


def examine(bench: Bench, seed: int = 0) -> Findings:
    """Findings, as they are made. The radios transmit pilots meanwhile; closing the generator mutes them."""
    with ExitStack() as stack:
        has_pluto = not bench.instrument and any(getattr(bench.radios, role).is_pluto for role in bench.roles)
        yield from check_carrier(bench.waveform, has_pluto)
        if not (opened := (yield from open_what_works(bench, seed, stack))):
            yield Finding("skipped", "devices", "bench", "a simulated bench needs the surface's states")
            return
        disturbed = yield from _examine_opened(bench, opened, np.random.default_rng(seed))
    if disturbed:
        worst = max(
            disturbed, key=lambda one: one.occupancy.harm_db(one.occupancy.noise_power, bench.waveform.subcarriers)
        )
        yield from _guarded("carrier", worst.role, suggest_carrier(bench, seed, worst))


def _examine_opened(
    bench: Bench, opened: Opened, rng: np.random.Generator
) -> Generator[Finding, None, list[Disturbed]]:
    """Returns the receivers that hear somebody else."""
    acquirer, has_board = opened.acquirer, opened.has_board
    patterns = acquirer.settings.surface.random_patterns(RANDOM_PATTERNS, rng)
    if has_board:
        try:
            yield from time_board(bench, acquirer.take_board(), patterns, acquirer.clock)
        except OSError as error:
            yield Finding("fault", "latency", "board", str(error))
            has_board = False

    reads: dict[Link, Read] = {}
    disturbed: list[Disturbed] = []
    if not isinstance(acquirer.meter, InstrumentMeter):
        reads, disturbed = yield from _check_radios(bench, acquirer, has_board, patterns)
    elif not opened.has_source:
        yield Finding("skipped", "link", SUBJECT, "it needs the source")
    else:
        shown = [pattern if has_board else None for pattern in patterns]
        checks = check_instrument(bench, acquirer, acquirer.meter, shown)
        if (yield from _guarded("link", SUBJECT, checks)):
            reads = {link: reader(acquirer, link) for link in bench.links}

    if has_board and opened.has_states and reads:
        is_clear = yield from _guarded("surface", "board", check_switching(bench, acquirer, reads, rng))
        if is_clear and set(acquirer.settings.hops) <= set(reads):
            yield from _guarded("states", "board", _check_started(acquirer, rng))
    else:
        yield Finding("skipped", "surface", "board", "it needs the board, its states and one working link")
    if not isinstance(acquirer.meter, InstrumentMeter):
        yield from _guarded("streaming", "bench", check_streams(bench, acquirer.radios.by_role, acquirer.clock))
    return disturbed


def _check_radios(
    bench: Bench, acquirer: Acquirer, has_board: bool, patterns: np.ndarray
) -> Generator[Finding, None, tuple[dict[Link, Read], list[Disturbed]]]:
    """Returns the links that work, and the receivers that hear somebody else."""
    radios = acquirer.radios.by_role
    for role, radio in radios.items():
        yield from _guarded("latency", role, time_radio(bench, role, radio, acquirer.clock))

    reads: dict[Link, Read] = {}
    heard: dict[str, Disturbed | None] = {}
    for link in bench.all_links:
        tester = LinkTester(acquirer, link, has_board)
        if missing := [role for role in (link.sender, link.receiver) if role not in radios]:
            yield Finding("skipped", "link", tester.name, f"it needs the {' and the '.join(missing)}")
            continue
        checks = check_link(tester, getattr(bench.radios, link.receiver), patterns, link in bench.links)
        if not (health := (yield from _guarded("link", tester.name, checks))):
            continue
        if link.receiver not in heard:
            listening = check_air(radios[link.receiver], link.receiver, tester.gain_db, health.snr_db, tester.waveform)
            heard[link.receiver] = yield from _guarded("interference", link.receiver, listening)
        if health.usable:
            reads[link] = tester.read
            if link.hop:
                yield from _guarded("amplifier", link.sender, check_amplifier(tester, health.loudest))
    return reads, [one for one in heard.values() if one]


def _check_started(acquirer: Acquirer, rng: np.random.Generator) -> Findings:
    """What needs every device, as a run does."""
    parts = start_parts(acquirer, int(rng.integers(2**31)))
    yield from check_settling(parts, rng)
    yield from check_states(parts, rng)


def _guarded(check: str, subject: str, findings: Generator[Finding, None, Any]) -> Generator[Finding, None, Any]:
    """A device that fails during a check is that check's fault."""
    try:
        return (yield from findings)
    except (InputError, OSError) as error:
        yield Finding("fault", check, subject, str(error))
        return None
