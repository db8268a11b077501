"""A scan from its first unmeasured pattern to its last, with a reference pattern between blocks to show drift."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from controller import InputError
from testbed.bench.file import Bench
from testbed.bench.topology import Link
from testbed.devices.surface import load_surface
from testbed.experiments.scan.codebooks import Codebook
from testbed.experiments.scan.measuring import ListMeter, Measured
from testbed.experiments.scan.moving import Move, bench_at
from testbed.lab.opening import open_parts
from testbed.lab.parts import Parts
from testbed.records.scan_record import Position, ScanLine, ScanWriter, describe_scan

MAX_LINES = 10**6  # patterns times positions: the exports are made in memory, at about 4 kB a line
ATTEMPTS, RETRY_S = 3, 0.5  # the drivers reconnect by themselves, so a device is given a moment to come back


def scan(
    bench: Bench,
    codebook: Codebook,
    seed: int = 0,
    *,
    links: Sequence[Link] = (),
    reference: int = 0,
    positions: Sequence[Position] = (),
    move: Move = lambda position: None,
    out: Path | None = None,
    charge_host: bool = True,
    notify: Callable[[str], None] = lambda message: None,
    progress: Callable[[int], None] = lambda done: None,
) -> Generator[ScanLine, None, None]:
    """A line for each pattern, in order, and among them the lines of the pattern numbered `reference`, repeated.

    With `positions` the whole list is measured at each, once `move` has returned. The bench is closed while it moves,
    so nothing transmits, and it sets its gains afresh for each position.

    Each line is in the record in `out` before it is yielded. If that holds a part of this scan, its lines come first,
    and only the rest is measured. Close the iterator to end early.
    """
    if not 0 <= reference < len(codebook.states):
        raise InputError(f"--reference {reference}: the patterns are numbered from 0 to {len(codebook.states) - 1}")
    count, stops = len(codebook.states), max(len(positions), 1)
    if count * stops > MAX_LINES:
        raise InputError(f"{count * stops:,} patterns in all are over the limit of {MAX_LINES:,}; use several scans")
    for position in positions:  # one that the room cannot take is refused now, and not hours later
        bench_at(bench, position)
    surface, links = load_surface(bench.surface, bench.waveform.carrier_hz), links or bench.all_links
    states = (codebook.states * ~surface.dead).astype(np.uint8)
    header = describe_scan(bench, seed, states, codebook.origin, [link.name for link in links], reference, positions)
    with ExitStack() as stack:
        record = stack.enter_context(ScanWriter(out, header, states)) if out else None
        done, part, elapsed_s = 0, 0, 0.0
        for line in record.earlier() if record else ():
            done += not line.reference
            part = line.part + 1
            elapsed_s = max(elapsed_s, line.time_s)
            yield line
        if done:
            notify(f"{out} holds {done:,} of the {count * stops:,} patterns already.")
        stack.enter_context(threadpool_limits(1))
        began_s = time.monotonic() - record.age_s if record and part else None
        for stop in range(done // count, stops):
            fields: dict[str, Any] = {"part": part, "times": bench.times}
            if positions:
                fields |= {"stop": stop, "position": positions[stop]}
                move(positions[stop])
            with open_parts(bench_at(bench, fields.get("position", {})), seed, charge_host, notify) as (parts, rig):
                if rig.world:  # the room goes on from where it was, with other noise
                    parts.clock.sleep(elapsed_s)
                    if stop or part:
                        rig.world.redraw_noise(np.random.default_rng([seed, 7, stop, part]))
                else:
                    began_s = began_s or time.monotonic()
                    elapsed_s = max(elapsed_s, time.monotonic() - began_s)
                origin_s = parts.clock.now_s() - elapsed_s
                meter = ListMeter(parts, links, np.random.default_rng([seed, 6]))
                first, so_far = max(done - stop * count, 0), partial(_after, progress, stop * count)
                for number, measured in _in_blocks(parts, meter, states, first, reference, so_far):
                    line = _line(measured, links, origin_s, fields | _labels(codebook, number, reference))
                    elapsed_s = max(elapsed_s, line.time_s)
                    if record:
                        record.write(line)
                    yield line


def _after(progress: Callable[[int], None], before: int, done: int) -> None:
    progress(before + done)


def _labels(codebook: Codebook, number: int | None, reference: int) -> dict[str, Any]:
    if number is None:
        return {"pattern": reference, "reference": True}
    return {"pattern": number} | {name: values[number] for name, values in codebook.labels.items()}


def _line(measured: Measured, links: Sequence[Link], origin_s: float, fields: dict[str, Any]) -> ScanLine:
    snr_db = {link.name: measured.snr_db[link.name].astype(float).round(2).tolist() for link in links}
    return ScanLine(**vars(measured) | fields | {"time_s": round(measured.time_s - origin_s, 6), "snr_db": snr_db})


def _in_blocks(
    parts: Parts, meter: ListMeter, states: np.ndarray, done: int, reference: int, progress: Callable[[int], None]
) -> Iterator[tuple[int | None, Measured]]:
    """Each pattern's number and measurement. The reference, numbered None, begins each block and ends the last."""
    failures = 0
    while True:
        progress(done)
        numbers: list[int | None] = [None, *range(done, min(done + meter.block - 1, len(states)))]
        is_last = done + len(numbers) > len(states)
        numbers += [None] * (is_last and done < len(states))
        patterns = states[[reference if number is None else number for number in numbers]]
        try:
            for number, measured in zip(numbers, meter.measure(patterns.astype(np.int64)), strict=True):
                if number is not None:
                    done, failures = number + 1, 0
                yield number, measured
                if "sweep" not in measured.measured_by.values():  # a swept block's lines come all at once
                    progress(done)
            if is_last:
                return
        except OSError as error:
            parts.acquirer.silence()
            if (failures := failures + 1) == ATTEMPTS:
                raise
            parts.acquirer.notify(f"Warning: {error}. Trying again from pattern {done}.")
            parts.clock.sleep(RETRY_S)
