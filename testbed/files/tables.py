"""Tables of numbers, however a spreadsheet or an instrument saved them."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller import InputError
from testbed.files.text import read_text

MAX_BYTES = 8 * 2**20
_DELIMITERS = "\t;,| "  # of two that read a file equally well, the first wins
_SAMPLED_LINES = 200
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d+|\.)?|\.\d+)([eE][+-]?0{0,2}\d{1,2}|[eE]-\d{3})?", re.ASCII)
_SPACED_CELL = re.compile(r'(?:[#!%] *)?(?:"[^"]*"|\S+)(?: (?:[(\[][^()\[\]]*[)\]]|/ \S+)(?!\S))*')
"""Between spaces, a heading keeps its comment mark and its unit, as in # Freq [GHz] or Frequency / GHz."""
WITH_UNIT = re.compile(r"(.*[\d.]) ?(°|%|deg|rad|db|[kmgt]?hz)", re.IGNORECASE)
_FORMULA = re.compile(r'="(.*)"')


class Row(NamedTuple):
    line: int
    """In the file, from 1."""
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(map(is_value, self.cells))


def to_number(cell: str) -> float | None:
    """A finite number, with a decimal point or comma."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def is_value(cell: str) -> bool:
    """A number, perhaps with its unit."""
    with_unit = WITH_UNIT.fullmatch(cell)
    return to_number(with_unit[1] if with_unit else cell) is not None


def is_comment(row: Row, marks: str = "#") -> bool:
    """A spreadsheet's #N/A, #REF! or ##### is no comment."""
    is_error = re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", row.cells[0]) or (
        set(row.cells[0]) == {"#"} and row.cells[0][2:] and row.numbers
    )
    return row.cells[0].startswith(tuple(marks)) and not is_error


def read_rows(path: Path, max_bytes: int = MAX_BYTES) -> list[Row]:
    """The rows that hold anything, less empty cells at their ends. The delimiter is that which finds most numbers."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path, max_bytes).rstrip("\x1a").split("\n"), 1)
        if line.strip() and not line.startswith(("sep=", "```"))
    ]
    try:
        delimiter = max(_DELIMITERS, key=lambda delimiter: _merit(lines[:_SAMPLED_LINES], delimiter))
        rows = [row for line in lines if (row := _split(*line, delimiter)).cells]
    except csv.Error:
        raise InputError(f"{path} is not a table; save it from the spreadsheet as CSV") from None
    if not any(row.numbers for row in rows):
        raise InputError(f"{path} holds no numbers; save it as CSV, with one number in each cell")
    return rows


def read_grid(path: Path, what: str, lowest: int, highest: int, shape: tuple[int, int]) -> np.ndarray:
    """Whole numbers, one `what` a cell. Titles above them, and the labels that pandas adds, are passed over."""
    rows = [row for row in read_rows(path) if not is_comment(row)]
    height, width = shape
    while rows and (not rows[0].numbers or (len(rows) > height and 2 * rows[0].numbers <= width)):
        del rows[0]
    if not rows:
        raise InputError(f"{path} holds only comments; write one {what} in each cell")
    if _is_labelled(rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows[1:]]
    rows = _without_spacers(rows, width)
    margin = min(next((index for index, cell in enumerate(row.cells) if cell), 0) for row in rows)
    size = f"the surface has {height} rows of {width}, so correct the grid or the rows and columns settings"
    grid = []
    for index, (line, cells) in enumerate(rows, 1):
        where = f"{path}: row {index}" + (f" (line {line})" if line != index else "")
        values = [to_number(cell) for cell in cells[margin:]]
        if index > height:
            raise InputError(f"{where}, column 1 is beyond the last row; {size}")
        if len(values) != width:
            fault = "is missing" if len(values) < width else "is beyond the last column"
            raise InputError(f"{where}, column {min(len(values), width) + 1} {fault}; {size}")
        for column, (cell, value) in enumerate(zip(cells[margin:], values, strict=True), 1):
            if value is None or value % 1 or not lowest <= value <= highest:
                found = f"holds {cell[:20]!r}" if cell else "is empty"
                raise InputError(
                    f"{where}, column {column} {found}; a {what} is a whole number from {lowest} to {highest}"
                )
        grid.append(values)
    if len(grid) < height:
        raise InputError(f"{path}: row {len(grid) + 1}, column 1 is missing; {size}")
    return np.array(grid, int)


def _without_spacers(rows: list[Row], width: int) -> list[Row]:
    """Drops the columns that are empty in every row, as between panels, if that leaves the right number."""
    used = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell})
    if len(used) != width:
        return rows
    return [Row(line, [cells[index] for index in used if index < len(cells)]) for line, cells in rows]


def _merit(lines: list[tuple[int, str]], delimiter: str) -> float:
    """Spaces must win clearly, because they also split titles and hide empty cells."""
    return sum(_split(*line, delimiter).numbers for line in lines) * (0.6 if delimiter == " " else 1)


def _split(number: int, line: str, delimiter: str) -> Row:
    line = line.replace("\u2212", "-").replace("\u200b", "").replace("\ufeff", "")
    if delimiter == " ":
        cells = _SPACED_CELL.findall(line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [_FORMULA.sub(r"\1", cell.strip()).lstrip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells)


def _is_labelled(rows: list[Row]) -> bool:
    """An empty corner, with column numbers beside it and row numbers below."""
    across, down = rows[0].cells[1:], [row.cells[0] for row in rows[1:]]
    counted = (
        any(labels == [str(first + step) for step in range(len(labels))] for first in (0, 1)) and bool(labels)
        for labels in (across, down)
    )
    return not rows[0].cells[0] and all(counted)
