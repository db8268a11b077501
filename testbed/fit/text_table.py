"""A lab's table, from CSV."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.files.columns import Column, choose, read_columns
from testbed.files.headings import HERTZ
from testbed.files.pattern_columns import Layout, find_patterns
from testbed.fit.measurements import Choices
from testbed.fit.reading_columns import find_readings

ROWS_FOR_A_LABEL = 20  # a column with so many rows to each value may be a position


@dataclass(frozen=True, eq=False)
class Table:
    """Axes: P rows, N frequencies, M elements."""

    states: np.ndarray
    """(P, M)."""
    readings: np.ndarray
    """(P, N) amplitudes or complex responses, with NaN where there is none."""
    unit: str
    read_as: str
    shape: tuple[int, int] | None = None
    """The surface's, if the file shows it."""
    frequencies_hz: np.ndarray | None = None
    positions: dict[str, np.ndarray] = field(default_factory=dict)
    """(P,) for each column of `Choices.by`."""
    labels: list[str] = field(default_factory=list)


def read_text_table(path: Path, layout: Layout, choices: Choices) -> Table:
    columns = read_columns(path)
    try:
        return _table(columns, layout, choices)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(columns: list[Column], layout: Layout, choices: Choices) -> Table:
    by = [each for name in choices.by.split(",") for each in choose(columns, name, "--by")] if choices.by else []
    powers = choose(columns, choices.power_column, "--power-column") if choices.power_column else []
    patterns = find_patterns(_without(columns, by + powers), layout, choices.pattern_column)
    rest = _without(columns, by + patterns.columns)
    readings = find_readings(rest, choices.power_column, choices.unit)
    rest = _without(rest, readings.columns)
    frequency = next((each for each in rest if each.heading.quantity == "frequency" and each.varies), None)
    labels = [each for each in rest if 1 < len(set(each.cells)) <= len(each.cells) / ROWS_FOR_A_LABEL]
    table = Table(
        patterns.states,
        readings.values,
        readings.unit,
        f"patterns from {patterns.description}, and readings from {readings.description}",
        _shape(patterns.columns),
        readings.frequencies_hz,
        {str(each): each.values if np.isfinite(each.values).all() else np.array(each.cells) for each in by},
        [str(each) for each in labels if each is not frequency],
    )
    return _by_frequency(table, frequency) if frequency and readings.values.shape[1] == 1 else table


def _without(columns: Sequence[Column], taken: Sequence[Column]) -> list[Column]:
    numbers = {column.number for column in taken}
    return [column for column in columns if column.number not in numbers]


def _shape(elements: list[Column]) -> tuple[int, int] | None:
    """From headings that number the row and the column, such as state_r2_c5."""
    places = [[word for word in column.heading.words if word.isdigit()] for column in elements]
    if any(len(place) != 2 for place in places):
        return None
    rows, columns = (len(set(numbers)) for numbers in zip(*places, strict=True))
    return (rows, columns) if rows * columns == len(elements) else None


def _by_frequency(table: Table, frequency: Column) -> Table:
    """From a row for each pattern and frequency, to a row for each pattern."""
    if (bad := ~np.isfinite(frequency.values)).any():
        raise frequency.fault(int(bad.argmax()), "write the frequency as a plain number")
    frequencies, places = np.unique(frequency.values.real, return_inverse=True)
    repeats: dict[tuple, int] = {}
    numbers: dict[tuple, int] = {}
    rows = []
    for index, (states, place) in enumerate(zip(table.states, places, strict=True)):
        key = (states.tobytes(), *(values[index] for values in table.positions.values()))
        repeats[key, place] = repeats.get((key, place), 0) + 1
        rows.append(numbers.setdefault((key, repeats[key, place]), len(numbers)))
    if len(numbers) * len(frequencies) > 2 * len(rows):
        raise InputError(
            f"{frequency} varies, but most patterns were not read at every frequency; to fit each frequency apart, "
            f"add --by {frequency.number}"
        )
    readings = np.full((len(numbers), len(frequencies)), np.nan, table.readings.dtype)
    readings[rows, places] = table.readings[:, 0]
    first = np.unique(rows, return_index=True)[1]
    frequencies_hz = frequencies * next((HERTZ[unit] for unit in frequency.heading.units), 1.0)
    return replace(
        table,
        states=table.states[first],
        readings=readings,
        read_as=f"{table.read_as} at each {frequency}",
        frequencies_hz=frequencies_hz if frequencies_hz[0] > 1e6 else None,
        positions={name: values[first] for name, values in table.positions.items()},
    )
