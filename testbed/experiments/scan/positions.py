"""The positions at which a scan repeats its list, from a user's CSV file."""

import csv
import re
from pathlib import Path

from controller import InputError
from testbed.files.tables import Row, is_comment, to_number
from testbed.files.text import read_text
from testbed.records.scan_record import Position

AXES = ("x_m", "y_m", "z_m")
MAX_BYTES, MAX_CELLS, MAX_HEADING = 2 * 2**20, 100_000, 64
_DELIMITERS = "\t;,|"  # of two that give as many columns, the first wins: commas may be decimal ones
_EXAMPLE = "start with a row of headings, such as x_m,y_m,label"


def read_positions(path: Path) -> list[Position]:
    """A row for each position, by its headings. A column of numbers gives numbers, and any other keeps its text.

    Titles above the headings, comments, empty rows and pandas' unnamed first column are passed over.
    """
    headings, *rows = _table(path)
    if not rows:
        raise InputError(f"{path} has headings and no positions; add a row for each")
    if len(rows) * len(headings.cells) > MAX_CELLS:
        raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells; use several scans")
    columns: dict[str, list[int | float | str | None]] = {}
    for index in range(max(len(row.cells) for row in (headings, *rows))):
        name, *cells = (row.cells[index] if index < len(row.cells) else "" for row in (headings, *rows))
        name = name.lower() if name.lower() in AXES else name
        if not name and (index == 0 or not any(cells)):
            continue
        if not name:
            line = next(row.line for row, cell in zip(rows, cells, strict=True) if cell)
            raise InputError(f"{path}, line {line}: column {index + 1} has no heading; name it, or put text in quotes")
        if name in columns or len(name) > MAX_HEADING:
            raise InputError(f"{path}: give {name[:80]!r} a heading of its own, of up to {MAX_HEADING} characters")
        for row, cell in zip(rows, cells, strict=True):
            if name in AXES and to_number(cell) is None:
                raise InputError(f"{path}, line {row.line}: {name} is {cell[:20]!r}; it must be a number of metres")
        columns[name] = _values(cells, name in AXES)
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def describe(position: Position) -> str:
    """For people."""
    return ", ".join(f"{name} = {value}" for name, value in position.items() if value is not None)


def _values(cells: list[str], is_number: bool) -> list[int | float | str | None]:
    """Labels such as 007, and serial numbers too long for a double, stay text."""
    plain = [cell for cell in cells if cell]
    if not is_number and any(to_number(cell) is None or re.fullmatch(r"0\d+|\d{16,}", cell) for cell in plain):
        return [cell or None for cell in cells]
    kind = int if all(re.fullmatch(r"[+-]?\d+", cell) for cell in plain) else float
    numbers = (kind(cell.replace(",", ".")) for cell in plain)
    return [next(numbers) if cell else None for cell in cells]


def _table(path: Path) -> list[Row]:
    """The headings, and the rows below them."""
    text = read_text(path, MAX_BYTES).rstrip("\x1a").replace("\u200b", "")
    text = re.sub(r"\u2212(?=[\d.])", "-", re.sub(r"(?m)^(sep=.|```.*)$", "", text))
    try:
        tables = [_from_headings(_rows(text, delimiter)) for delimiter in _DELIMITERS]
        spaced = _from_headings(_rows(re.sub(r"(?m)^ +| +$", "", text), " "))
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}); save it from the spreadsheet as CSV") from None
    # Spaces also part the words of a label, so they part columns only if every row then has a number for each.
    if spaced and all(row.numbers == len(row.cells) == len(spaced[0].cells) for row in spaced[1:]):
        tables.append(spaced)
    table = max(tables, key=lambda table: len(table[0].cells) if table else 0)
    if not table:
        raise InputError(f"{path} has no headings; {_EXAMPLE}")
    if len(table) > 2 and not table[1].numbers and all(row.numbers for row in table[2:]):
        raise InputError(
            f"{path}: line {table[1].line} has no number, unlike every line below it. If it or line {table[0].line} "
            "is a title or holds units, delete that one; if it is a position, add a column that numbers the rows"
        )
    return table


def _rows(text: str, delimiter: str) -> list[Row]:
    reader, rows = csv.reader(text.splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True), []
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(reader.line_num, cells))
    return rows


def _from_headings(rows: list[Row]) -> list[Row]:
    """From the widest row before any number on, or nothing. numpy.savetxt writes its headings as a comment."""
    first_number = next((index for index, row in enumerate(rows) if row.numbers and not is_comment(row)), len(rows))
    above = [row for row in rows[:first_number] if not is_comment(row)]
    if above:
        headings = max(above, key=lambda row: len(row.cells))
    elif first_number:
        line, (first, *others) = rows[first_number - 1]
        headings = Row(line, [first.lstrip("# "), *others] if first.lstrip("# ") else others)
    else:
        return []
    # A label may start with #, as in #3, so below the headings only "# " starts a comment.
    return [headings, *(row for row in rows if row.line > headings.line and not re.match(r"#( |$)", row.cells[0]))]
