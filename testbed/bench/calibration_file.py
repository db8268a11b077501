"""What each state really reflects: from a lab's own measurements, or a preset's."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller import InputError
from testbed.files.tables import Row, read_rows, to_number

MAX_GAIN_DB = 40.0  # room for an active surface
MAX_TITLE_ROWS = 100
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_RADIANS = {"rad", "radian", "radians"}
_ANGLE_UNITS = {"deg", "degree", "degrees", *_RADIANS}
_QUANTITIES = {
    "frequency": {"f", "freq", "frequency", *_HERTZ},
    "phase": {"phase", "angle", "ang", "arg", *_ANGLE_UNITS},
    "magnitude": {"magnitude", "mag", "amplitude", "amp", "gain", "abs", "db"},
    "real": {"real", "re"},
    "imag": {"imag", "imaginary", "im"},
    "state": {"state", "code"},
}
_NAMED_STATES = {"off": 0, "on": 1}
_PAIRS = ({"magnitude", "phase"}, {"real", "imag"})
_HEADER = "such as state,magnitude_db,phase_deg"

# Heinrichs, Sezgin and Kronberger, ISAP 2023, doi:10.1109/ISAP57493.2023.10389095, Fig. 3.
_OPEN_SOURCE_RIS = (  # GHz, then dB and degrees of state 0, and of state 1
    (5.15, -1.75, -57.5, -4.78, 47.5),
    (5.30, -2.37, -82.0, -2.70, 27.4),
    (5.40, -3.59, -111.2, -2.15, 18.9),
    (5.50, -4.89, -154.5, -1.85, 11.5),
    (5.53, -5.11, -170.1, -1.82, 9.3),
    (5.60, -5.04, 154.2, -1.86, 4.5),
    (5.70, -3.92, 115.2, -2.07, -2.0),
    (5.875, -1.89, 75.4, -3.19, -16.7),
)

Curve = dict[float | None, complex]
"""One state's reflection by frequency in hertz; None stands for any frequency."""


class _Column(NamedTuple):
    position: int
    name: str
    words: list[str]


def open_source_ris_table(carrier_hz: float) -> np.ndarray:
    curves: list[Curve] = [
        {row[0] * 1e9: 10 ** (row[first] / 20) * np.exp(1j * np.radians(row[first + 1])) for row in _OPEN_SOURCE_RIS}
        for first in (1, 3)
    ]
    return np.array([_at(carrier_hz, curve, "the Open Source RIS (best at 5.53e9)") for curve in curves])


def read_calibration(path: Path, carrier_hz: float) -> np.ndarray:
    """The complex reflection of each state at the carrier. docs/boards.md describes the layouts."""
    rows = read_rows(path)
    start = max((index for index, row in enumerate(rows[:MAX_TITLE_ROWS]) if _is_header(row)), default=None)
    if start is None:
        raise InputError(f"{path} needs a header row that names a magnitude and a phase, {_HEADER}")
    columns = _columns(rows[start])
    pairs = _pairs(path, columns)
    curves: dict[int, Curve] = defaultdict(dict)
    listed: dict[float | None, int] = defaultdict(int)
    for row in rows[start + 1 :]:
        if row.cells[0].startswith("#") and not row.numbers:
            continue
        if len(row.cells) > len(rows[start].cells):
            raise InputError(
                f"{path}: line {row.line} has more cells than the header; with decimal commas, separate by semicolons"
            )
        frequency_hz = _frequency_hz(path, row, columns["frequency"][0]) if columns["frequency"] else None
        for pair in pairs:
            state = _state(path, row, columns["state"], pair, len(pairs), listed[frequency_hz])
            listed[frequency_hz] += 1
            if frequency_hz in curves[state]:
                raise InputError(f"{path}: line {row.line} repeats state {state}; give it once for each frequency")
            curves[state][frequency_hz] = _reflection(path, row, *pair)
    missing = next(state for state in range(len(curves) + 1) if state not in curves)
    if missing < max(len(curves), 2):
        raise InputError(f"{path} lacks state {missing}; list at least two states, numbered from 0 with no gaps")
    table = np.array([_at(carrier_hz, curves[state], str(path)) for state in range(len(curves))])
    if np.allclose(table, table[0], atol=1e-12):
        raise InputError(f"{path}: all states reflect the same, so no pattern could matter; check the phase column")
    phases = [column for column in columns["phase"] if not _ANGLE_UNITS & set(column.words)]
    if phases and np.abs(np.angle(table, deg=True)).max() < 2 * np.pi:
        raise InputError(f"{path}: {phases[0].name} looks like radians; name it phase_rad or phase_deg")
    return table


def _at(carrier_hz: float, curve: Curve, origin: str) -> complex:
    """Magnitude and unwrapped phase are interpolated apart, so that a turning phase does not dent the magnitude."""
    if None in curve:
        return curve[None]
    frequencies = np.array(sorted(frequency for frequency in curve if frequency is not None))
    values = np.array([curve[frequency] for frequency in frequencies])
    if not frequencies[0] * (1 - 1e-9) <= carrier_hz <= frequencies[-1] * (1 + 1e-9):
        raise InputError(
            f"the states of {origin} are known from {frequencies[0] / 1e9:g} to {frequencies[-1] / 1e9:g} GHz, not at "
            f"{carrier_hz / 1e9:g}; set waveform.carrier_hz in that range, or give a surface.calibration that covers it"
        )
    magnitude, phase = (np.interp(carrier_hz, frequencies, part) for part in (abs(values), np.unwrap(np.angle(values))))
    return complex(magnitude * np.exp(1j * phase))


def _columns(header: Row) -> dict[str, list[_Column]]:
    """By quantity. A column of any other name, such as a bias voltage, is left out."""
    columns: dict[str, list[_Column]] = {quantity: [] for quantity in _QUANTITIES}
    for position, name in enumerate(header.cells):
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[kMG]Hz|dB)", " ", name.replace("\N{DEGREE SIGN}", " deg"))
        words = re.findall(r"[a-z]+\d*|\d+", spaced.lower())
        stems = {word.rstrip("0123456789") for word in words}
        if quantity := next((quantity for quantity, known in _QUANTITIES.items() if known & stems), None):
            columns[quantity].append(_Column(position, name, words))
    return columns


def _is_header(row: Row) -> bool:
    return not row.numbers and any(all(_columns(row)[quantity] for quantity in pair) for pair in _PAIRS)


def _pairs(path: Path, columns: dict[str, list[_Column]]) -> list[tuple[_Column, _Column, bool]]:
    """Each pair of columns that holds a reflection, and whether it is polar."""
    polar = bool(columns["magnitude"] and columns["phase"])
    first, second = (columns["magnitude"], columns["phase"]) if polar else (columns["real"], columns["imag"])
    if len(first) != len(second) or (len(first) > 1 and columns["state"]):
        names = ", ".join(column.name for column in sorted(first + second))
        raise InputError(f"{path}: the columns {names} do not make one pair for each state; use a header {_HEADER}")
    if all(_named_state(column) is not None for column in first + second):
        first, second = (sorted(side, key=lambda column: _named_state(column) or 0) for side in (first, second))
    return [(one, other, polar) for one, other in zip(first, second, strict=True)]


def _named_state(column: _Column) -> int | None:
    """As in on_phase, state2_mag, mag2 or "phase 2"."""
    for word in column.words:
        if word in _NAMED_STATES:
            return _NAMED_STATES[word]
        if number := re.fullmatch(r"(?:[a-z]{2,})?(\d{1,3})", word):
            return int(number[1])
    return None


def _state(
    path: Path, row: Row, column: list[_Column], pair: tuple[_Column, _Column, bool], pairs: int, listed: int
) -> int:
    """From the state column, else from the name of a wide table's column, else the next in order."""
    if column:
        cell = _cell(row, column[0]).lower()
        state = _NAMED_STATES[cell] if cell in _NAMED_STATES else _number(path, row, column[0])
        if state % 1 or not 0 <= state < 256:
            raise InputError(f"{path}: line {row.line} has state {cell}; a state is a whole number from 0 to 255")
        return int(state)
    named = _named_state(pair[0]) if pairs > 1 else None
    return listed if named is None else named


def _frequency_hz(path: Path, row: Row, column: _Column) -> float:
    frequency_hz = _number(path, row, column) * next((_HERTZ[word] for word in column.words if word in _HERTZ), 1.0)
    if frequency_hz < 1e6:
        raise InputError(
            f"{path}: line {row.line} is at {frequency_hz:g} Hz; if {column.name} has another unit, "
            "name it frequency_ghz or frequency_mhz"
        )
    return frequency_hz


def _reflection(path: Path, row: Row, first: _Column, second: _Column, polar: bool) -> complex:
    one, other = _number(path, row, first), _number(path, row, second)
    if polar and "db" not in first.words and one < 0:
        raise InputError(f"{path}: line {row.line} has a negative {first.name}; if it is in dB, name it magnitude_db")
    if polar:
        magnitude = 10 ** (min(one, 2 * MAX_GAIN_DB) / 20) if "db" in first.words else one
        value = magnitude * np.exp(1j * (other if _RADIANS & set(second.words) else np.radians(other)))
    else:
        value = complex(one, other)
    if abs(value) > 10 ** (MAX_GAIN_DB / 20):
        raise InputError(
            f"{path}: line {row.line} has a gain of over {MAX_GAIN_DB:.0f} dB; check {first.name} and its unit"
        )
    return complex(value)


def _cell(row: Row, column: _Column) -> str:
    return row.cells[column.position] if column.position < len(row.cells) else ""


def _number(path: Path, row: Row, column: _Column) -> float:
    value = to_number(_cell(row, column))
    if value is None:
        raise InputError(
            f"{path}: line {row.line}, column {column.position + 1} ({column.name}) holds "
            f"{_cell(row, column)[:20]!r}; write a plain number, with no unit or thousands separator"
        )
    return value
