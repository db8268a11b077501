"""The readings of a table: a power, a power for each frequency, or a complex response in one column or two."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller import InputError
from testbed.files.columns import MISSING, Column, as_option, choose, describe, families, listed
from testbed.files.headings import HERTZ
from testbed.fit.units import is_phase, is_reading, to_amplitudes, to_radians

FLAG = "--power-column"
_FREQUENCY_WORDS = {"f", "freq", "sc", "subcarrier", "bin", "tone", *HERTZ}
_MANY = 8  # numbered readings, which are then frequencies. Fewer might be receivers or repeats


@dataclass(frozen=True, eq=False)
class Readings:
    values: np.ndarray
    """(P, N) amplitudes or complex responses, with NaN where there is none."""
    unit: str
    columns: list[Column]
    description: str
    frequencies_hz: np.ndarray | None


def find_readings(columns: Sequence[Column], wanted: str | None, unit: str | None) -> Readings:
    """`columns` are those that hold no pattern. The errors do not name the file."""
    first = choose(columns, wanted, FLAG) if wanted else _guess(columns)
    first = [column for column in first if not _is_second_part(column)] or first
    second = _second_parts(first, columns)
    values = _numbers(first)
    heading, name = first[0].heading, describe(first)
    if heading.quantity == "real":
        if not second:
            raise InputError(f"{name} has no imaginary part beside it; add that, or choose a power with {FLAG}")
        values = values + 1j * _numbers(second)
    amplitudes, decibels, how = to_amplitudes(values, heading, name, unit)
    if second and heading.quantity != "real":
        amplitudes = amplitudes * np.exp(1j * to_radians(_numbers(second), second[0].heading, describe(second)))
    description = f"{name} ({how})" + (f" with {describe(second)}" if second else "")
    return Readings(amplitudes, decibels, first + second, description, _frequencies_hz(first))


def _guess(columns: Sequence[Column]) -> list[Column]:
    numeric = [column for column in columns if column.is_numeric and column.varies and not _is_second_part(column)]
    named = [column for column in numeric if _is_named(column)]
    named = named or [column for column in numeric if np.iscomplexobj(column.values)]
    others = [column for column in numeric if not column.counts_rows and not column.heading.quantity]
    choices: list[list[Column]] = []
    for family in families(named or others):
        choices += [family] if _is_spectrum(family) else [[column] for column in family]
    if len(choices) == 1:
        return choices[0]
    unreadable = [column for column in columns if _is_named(column) and not column.is_numeric]
    if not choices and unreadable:
        return unreadable[:1]  # whose fault is then named
    if not choices:
        raise InputError(
            f"no readings that vary were found beside the patterns{' among ' * bool(columns)}{listed(columns)}; "
            f"add a column such as power_dbm, or name one with {FLAG}"
        )
    found = " or ".join(describe(each) for each in choices[:5])
    options = " or ".join(f"{FLAG} {as_option(each)}" for each in choices[:5])
    raise InputError(f"the reading is ambiguous: {found}; choose with {options}, or a range for several frequencies")


def _is_named(column: Column) -> bool:
    return is_reading(column.heading) or column.heading.quantity == "real"


def _is_spectrum(family: list[Column]) -> bool:
    heading = family[0].heading
    if len({column.heading.trace for column in family}) > 1:
        return False
    only_numbers = bool(re.fullmatch(r"[\d.,e+]+", heading.name.lower()))
    return len(family) >= _MANY or heading.has(_FREQUENCY_WORDS) or only_numbers


def _is_second_part(column: Column) -> bool:
    return column.heading.quantity == "imag" or is_phase(column.heading)


def _second_parts(first: list[Column], columns: Sequence[Column]) -> list[Column]:
    """The imaginary parts or the phases that go with these columns, if there are any."""
    heading = first[0].heading
    kind = "imag" if heading.quantity == "real" else "phase"
    found = [column for column in columns if _is_second_part(column) and column.heading.quantity == kind]
    found = [column for column in found if column.heading.trace in (heading.trace, None) and column not in first]
    if len(found) != len(first):
        numbers = {tuple(re.findall(r"\d+", column.name)) for column in first}
        found = [column for column in found if tuple(re.findall(r"\d+", column.name)) in numbers]
    return found if len(found) == len(first) and not np.iscomplexobj(first[0].values) else []


def _numbers(columns: list[Column]) -> np.ndarray:
    for column in columns:
        for row in np.flatnonzero(np.isnan(column.values)).tolist():
            if column.cells[row].lower() not in MISSING:
                raise column.fault(row, "write a plain number, or leave the cell empty if nothing was read")
        if np.isnan(column.values).all():
            raise column.fault(0, f"choose a column of numbers with {FLAG}")
    return np.column_stack([column.values for column in columns])


def _frequencies_hz(columns: list[Column]) -> np.ndarray | None:
    """From headings such as 5.5 GHz, or 5.5e9."""
    pattern = rf"(\d+(?:[.,]\d+)?(?:e\+?\d\d?)?)[ _]?({'|'.join(HERTZ)}|$)"
    matches = [re.search(pattern, column.name.lower()) for column in columns]
    found = np.array([float(match[1].replace(",", ".")) * HERTZ.get(match[2], 1) for match in matches if match])
    return found if len(found) == len(columns) and found.min() > 1e6 else None
