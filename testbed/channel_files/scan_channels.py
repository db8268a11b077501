"""Each element's channel from a scan's SNRs, by the same fit as the command `fit`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from controller import Channels, InputError
from controller.estimation.magnitudes import patterns_needed
from controller.fitting.fit import Method, SurfaceFit, Verdict, fit_surface
from controller.fitting.terms import find_terms, grid_neighbours
from testbed.bench.topology import Link
from testbed.devices.surface import Surface
from testbed.lab.acquire.timed_list import SYMBOLS
from testbed.records.scan_record import ScanRecord, open_scan
from testbed.records.schema import as_complex

STRETCH = 2  # times the fewest patterns that retrieval needs: a draw is then good to a few tenths of a dB
MOST_UNEXPLAINED = 0.5  # of the SNRs' variance. Beyond this, a draw is more wrong than right
NOISE_VARIANCE = 1 / SYMBOLS  # of a response over the noise, after a reading's pilots are averaged
FAINTEST = (NOISE_VARIANCE / 2) ** 0.5  # a smaller magnitude is within the noise, and its value in dB means nothing
CURE = "scan with --codebook random --count {}"


@dataclass(frozen=True, eq=False)
class Stop:
    """What a scan trusts of its measurements at one position."""

    position: dict[str, Any] | None
    states: np.ndarray
    """(P, M)."""
    magnitudes: dict[str, np.ndarray]
    """For each link, (P, N) over the noise."""


def scan_surface(record: ScanRecord) -> Surface:
    run = record.header.run
    dead = np.zeros((run.rows, run.columns), bool)
    dead.flat[run.dead] = True
    return Surface((run.rows, run.columns), as_complex(run.state_table), dead.ravel())


def scan_stops(record: ScanRecord) -> list[Stop]:
    """At least one. Raises InputError if the scan has no line that can be trusted."""
    states = record.states() * ~scan_surface(record).dead
    trusted = (line for line in record.lines() if line.trusted and not line.reference)
    stops = []
    for _, group in groupby(trusted, lambda line: line.stop):
        lines = list(group)
        snrs_db = {link: np.array([line.snr_db[link] for line in lines]) for link in record.header.links}
        magnitudes = {link: np.maximum(10 ** (snr_db / 20), FAINTEST) for link, snr_db in snrs_db.items()}
        stops.append(Stop(lines[0].position, states[[line.pattern for line in lines]], magnitudes))
    if not stops:
        raise InputError(f"{record.folder} has no measurement that can be trusted; see its flags, and scan again")
    return stops


def to_draws(gains: Mapping[str, np.ndarray], links: Sequence[Link], spacing_hz: float) -> list[Channels]:
    """From each link's (N, M + 1) gains over the noise: one draw, or for a broadcast one for each receiver.

    An overheard link that has none is zero, as in the loop.
    """
    if missing := [link.name for link in links if link.hop and link.name not in gains]:
        raise InputError(f"nothing was learnt of `{missing[0]}`")
    rows = np.array([gains[link.name] for link in links if link.name in gains])
    if any(link.slot for link in links):
        return [Channels.from_links(rows, spacing_hz)]
    return [Channels.from_links(row[None], spacing_hz) for row in rows]


def channels_of_scan(folder: Path) -> list[Channels]:
    """One draw for each position and receiver, or else for each stretch of patterns that is enough by itself.

    Elements that always had the same state share their gain equally, and those that never changed have none.
    """
    record = open_scan(folder)
    run = record.header.run
    surface = scan_surface(record)
    hops = [link.name for link in run.all_links if link.hop]
    if missing := [name for name in hops if name not in record.header.links]:
        raise InputError(f"{folder} has no measurements of the {missing[0]} link; scan again with it in --links")
    stops = scan_stops(record)
    split = len(stops) == 1 and not run.receivers
    parts = [(stop, rows) for stop in stops for rows in _stretches(folder, stop, surface, split)]
    draws: list[Channels] = []
    faults = []
    warnings: dict[str, None] = {}
    for stop, rows in parts:
        gains = {}
        for name, magnitudes in stop.magnitudes.items():
            fit = fit_surface(stop.states[rows], magnitudes[rows], surface.table, grid_neighbours(surface.shape))
            if _is_usable(fit):
                gains[name] = fit.links()
                warnings |= dict.fromkeys(f"on `{name}`, {text}" for text in _doubts(fit))
            elif name not in hops:
                warnings[f"`{name}` is taken as zero: the patterns do not explain it"] = None
        if unexplained := [name for name in hops if name not in gains]:
            faults.append(f"on `{unexplained[0]}`, the patterns do not explain the SNRs; the room may have moved")
            if len(stops) > 1:  # whose draws must stay in step with them
                raise InputError(f"{folder} at {stop.position}: {faults[0]}. `fit --position` takes the others")
        else:
            draws += to_draws(gains, run.all_links, run.subcarrier_spacing_hz)
    if not draws:
        raise InputError(f"{folder} gives no channels: {faults[0]}. See drift.png there, and scan in a still room")
    if faults:
        warnings[f"{len(faults)} of its {len(parts)} stretches are left out: {faults[0]}"] = None
    if len(surface.table) == 2:
        warnings["SNRs under two states give channels that hold for those two only; solve with --bench"] = None
    for warning in warnings:
        logging.getLogger(__name__).warning("warning: %s: %s", folder, warning)
    return draws


def _stretches(folder: Path, stop: Stop, surface: Surface, split: bool) -> list[np.ndarray]:
    """The rows of each draw."""
    terms = find_terms(stop.states, surface.table, np.zeros((0, 2), int))
    states = stop.states[:, terms.leaders]
    rows = np.arange(len(states))
    count = len(rows) // (STRETCH * patterns_needed(states.shape[1])) if split else 1
    stretches = np.array_split(rows, max(count, 1))
    if not any(_shortage(states[stretch], surface.table) for stretch in stretches):
        return stretches
    if shortage := _shortage(states, surface.table):
        cure = CURE.format(STRETCH * patterns_needed(int(np.sum(~surface.dead))))
        raise InputError(f"{folder} has too few independent patterns to give channels: {shortage}; {cure}")
    return [rows]


def _shortage(states: np.ndarray, table: np.ndarray) -> str | None:
    """What these (P, G) patterns lack. Magnitudes must vary with both the real and the imaginary part of each gain."""
    count, distinct = states.shape[1], len({pattern.tobytes() for pattern in states})
    if distinct < patterns_needed(count):
        return f"it has {distinct} different ones, and {count} switching elements need {patterns_needed(count)}"
    steps, table_steps = table[states[1:]] - table[states[0]], table - table[0]
    needed = count * np.linalg.matrix_rank(np.array([table_steps.real, table_steps.imag]), 1e-6)
    if (rank := np.linalg.matrix_rank(np.hstack([steps.real, steps.imag]), 1e-6)) < needed:
        return f"they span {rank} of the {needed} dimensions in which the surface can change"
    return None


def _is_usable(fit: SurfaceFit) -> bool:
    """The receiver's noise is no fault of the model, so a faint link may leave that much more unexplained."""
    variance = np.mean(np.var(fit.folds.readings * fit.folds.scale, axis=0))
    return fit.verdict != Verdict.NOTHING and fit.unexplained < MOST_UNEXPLAINED + NOISE_VARIANCE / variance


def _doubts(fit: SurfaceFit) -> list[str]:
    doubts = {
        "the gains explain the SNRs poorly; `fit` says by how much": fit.verdict == Verdict.POOR,
        "the gains come from a linear regression, since phase retrieval did not predict better": (
            fit.plain.method == Method.REGRESSION
        ),
        "neighbouring elements couple, which channels cannot hold; `fit` finds a pattern that allows for it": (
            fit.coupled and fit.plain.squared_errors.mean() > 2 * fit.model.squared_errors.mean()
        ),
    }
    return [text for text, applies in doubts.items() if applies]
