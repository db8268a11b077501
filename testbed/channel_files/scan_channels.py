"""Each element's channel from a scan's SNRs, by phase retrieval."""

import logging
from pathlib import Path

import numpy as np

from controller import Channels, InputError
from controller.estimation.estimate import Rejected
from controller.estimation.magnitudes import patterns_needed, retrieve_links
from controller.groups import share
from testbed.bench.topology import TOPOLOGIES
from testbed.lab.acquire.timed_list import SYMBOLS
from testbed.records.scan_record import ScanLine, open_scan
from testbed.records.schema import as_complex

STRETCH = 2  # times the fewest patterns that retrieval needs: a draw is then good to a few tenths of a dB
MOST_GROUPS = 1024  # the fit's time grows as the cube of their number, and reaches minutes here
CURE = "scan with --codebook random --count {}"


def channels_of_scan(folder: Path) -> list[Channels]:
    """One draw for each stretch of consecutive patterns that is enough by itself, or else one from all of them.

    Elements that always had the same state share their gain equally, and those that never changed have none.
    """
    record = open_scan(folder)
    run, lines = record.header.run, [line for line in record.lines() if line.trusted and not line.reference]
    links = [link for link in TOPOLOGIES[run.topology] if link.hop or link.name in record.header.links]
    if missing := [link.name for link in links if link.name not in record.header.links]:
        raise InputError(f"{folder} has no measurements of the {missing[0]} link; scan again with it in --links")
    states, table = record.states()[[line.pattern for line in lines]], as_complex(run.state_table)
    cure = CURE.format(STRETCH * patterns_needed(run.elements - len(run.dead)))
    groups, states = _grouped(states)
    if states.shape[1] > MOST_GROUPS:
        raise InputError(f"{folder}: channels are fitted for up to {MOST_GROUPS} elements; switch them in groups")
    stretches = np.array_split(
        np.arange(len(lines)), max(len(lines) // (STRETCH * patterns_needed(states.shape[1])), 1)
    )
    if any(_shortage(states[stretch], table) for stretch in stretches):
        stretches = [np.arange(len(lines))]
        if shortage := _shortage(states, table):
            raise InputError(f"{folder} has too few independent patterns to give channels: {shortage}; {cure}")
    draws, fault = [], ""
    for stretch in stretches:
        try:
            gains = [_fit([lines[i] for i in stretch], table[states[stretch]], link.name, link.hop) for link in links]
            draws.append(Channels.from_links(share(np.array(gains), groups), run.subcarrier_spacing_hz))
        except Rejected as error:
            fault = str(error)
    if not draws:
        raise InputError(f"{folder} gives no channels: {fault}. See drift.png there, and scan while the room is still")
    if len(draws) < len(stretches):
        _warn(f"{folder}: {len(stretches) - len(draws)} of its {len(stretches)} stretches are left out: {fault}")
    if len(table) == 2:
        _warn(f"{folder}: SNRs under two states give channels that hold for those two only; solve with --bench")
    return draws


def _grouped(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each element's group, or -1 if it never changed, and the groups' (P, G) states."""
    groups, changing = np.full(states.shape[1], -1), (states != states[:1]).any(axis=0)
    if not changing.any():
        return groups, states[:, :0]
    distinct, inverse = np.unique(states[:, changing], axis=1, return_inverse=True)
    groups[changing] = inverse.ravel()
    return groups, distinct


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


def _fit(lines: list[ScanLine], reflections: np.ndarray, link: str, is_hop: bool) -> np.ndarray:
    """(N, G + 1). A link that is only overheard and too weak to fit is taken as zero, as in the loop."""
    magnitudes = 10 ** (np.array([line.snr_db[link] for line in lines]) / 20)
    try:
        return retrieve_links(magnitudes, reflections, 1 / SYMBOLS).links
    except Rejected as error:
        if is_hop:
            raise Rejected(f"on `{link}`, {error}") from None
        _warn(f"`{link}` is taken as zero: {error}")
        return np.zeros((magnitudes.shape[1], reflections.shape[1] + 1), complex)


def _warn(message: str) -> None:
    logging.getLogger(__name__).warning("warning: %s", message)
