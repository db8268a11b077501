"""The one entry to everything that can be fitted: a table in CSV, MAT or NPZ, or a scan."""

import logging
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.channel_files.pattern_lists import TEXT_SUFFIXES
from testbed.channel_files.scan_channels import scan_stops, scan_surface
from testbed.devices.surface import Surface
from testbed.files.pattern_columns import Layout
from testbed.fit.array_table import read_array_table
from testbed.fit.measurements import Choices, Measurements, assumed_surface
from testbed.fit.text_table import Table, read_text_table
from testbed.fit.units import UNITS
from testbed.records.scan_record import open_scan, scan_folder

FEWEST_ROWS = 5
MOST_READINGS = 2**22  # in one position. The fit holds some thirty numbers for each
MOST_STATES = 2**24  # rows times elements


def read_measurements(path: Path, surface: Surface | Layout, choices: Choices) -> list[Measurements]:
    """One for each position. `surface` is a bench's, or else as much as the user has said of it."""
    if choices.unit not in (None, *UNITS):
        raise InputError(f"--unit {choices.unit}: choose from {', '.join(UNITS)}")
    if folder := scan_folder(path):
        if choices != Choices() or (isinstance(surface, Layout) and (surface.shape or surface.states)):
            raise InputError(
                f"{path} is a scan, which knows its own surface, columns and unit; leave out those options"
            )
        found = _of_scan(folder, surface if isinstance(surface, Surface) else None)
    elif path.is_dir():
        raise InputError(f"{path} is a folder, and holds no scan; name a table of patterns and powers, or a scan")
    else:
        layout = Layout(surface.shape, len(surface.table), True) if isinstance(surface, Surface) else surface
        read = read_text_table if path.suffix.lower() in TEXT_SUFFIXES else read_array_table
        found = _of_table(path, read(path, layout, choices), surface)
    for each in found:
        _check_size(path, each)
    return found


def _of_scan(folder: Path, surface: Surface | None) -> list[Measurements]:
    """A bench's surface replaces the scan's own, as when it was calibrated afterwards."""
    record = open_scan(folder)
    own = scan_surface(record)
    if surface and (surface.shape, len(surface.table)) != (own.shape, len(own.table)):
        raise InputError(f"{folder} was scanned on a surface of another size, or with other states; leave out --bench")
    run = record.header.run
    return [
        Measurements(
            surface or own,
            stop.states,
            stop.magnitudes,
            "dB",
            f"the SNRs of a {'simulated ' * run.simulated}scan",
            is_scan=True,
            spacing_hz=run.subcarrier_spacing_hz,
            position=stop.position,
            links=run.all_links,
        )
        for stop in scan_stops(record)
    ]


def _of_table(path: Path, table: Table, surface: Surface | Layout) -> list[Measurements]:
    known = isinstance(surface, Surface) or bool(surface.shape or table.shape)
    if isinstance(surface, Layout):
        surface = assumed_surface(table.states, surface.shape or table.shape, surface.bits)
    heard = np.isfinite(table.readings).any(axis=0)
    complete = np.isfinite(table.readings[:, heard]).all(axis=1) & heard.any()
    if left_out := np.flatnonzero(~complete).tolist():
        logging.getLogger(__name__).warning(
            "warning: %s: %d of %d rows lack a reading, or hold one that cannot be, and are left out: %s (from 1)",
            *(path, len(left_out), len(complete), ", ".join(str(row + 1) for row in left_out[:10])),
        )
    steps_hz = np.abs(np.diff(table.frequencies_hz)) if table.frequencies_hz is not None else ()
    rows_of: dict[tuple, list[int]] = {}
    for row in np.flatnonzero(complete).tolist():
        rows_of.setdefault(tuple(values[row].item() for values in table.positions.values()), []).append(row)
    return [
        Measurements(
            surface,
            table.states[rows],
            {"link": table.readings[rows][:, heard]},
            table.unit,
            table.read_as,
            shape_is_known=known,
            spacing_hz=(float(np.median(steps_hz)) or None) if len(steps_hz) else None,
            position=dict(zip(table.positions, values, strict=True)) or None,
            labels=table.labels,
        )
        for values, rows in (rows_of or {(None,) * len(table.positions): []}).items()
    ]


def _check_size(path: Path, measurements: Measurements) -> None:
    where = f"{path} at {measurements.position}" if measurements.position else str(path)
    rows = len(measurements.states)
    if rows < FEWEST_ROWS:
        raise InputError(
            f"{where} has {rows} usable rows; a fit needs {FEWEST_ROWS}, and should have 8 for each element"
        )
    readings = max(each.size for each in measurements.readings.values())
    if readings > MOST_READINGS or measurements.states.size > MOST_STATES:
        raise InputError(
            f"{where} is over the limits of {MOST_READINGS:,} readings, and {MOST_STATES:,} rows times elements; "
            "keep fewer rows or frequencies"
        )
