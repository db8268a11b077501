"""Tables of numbers, however a spreadsheet or an instrument saved them."""

import csv
import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller import InputError
from testbed.files.text import read_text

MAX_BYTES = 8 * 2**20
ROUNDING = 1e-5  # a state that was worked out from a phase in single precision misses a whole number by less
_DELIMITERS = "\t;,| "  # of two that read a file equally well, the first wins
_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 50_000
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d+|\.)?|\.\d+)([eE][+-]?0{0,2}\d{1,2}|[eE]-\d{3})?", re.ASCII)
_SPACED_CELL = re.compile(r'(?:[#!%] *)?(?:"[^"]*"|\S+)(?: (?:[(\[][^()\[\]]*[)\]]|/ \S+)(?!\S))*')
"""Between spaces, a heading keeps its comment mark and its unit, as in # Freq [GHz] or Frequency / GHz."""
WITH_UNIT = re.compile(r"(.*[\d.]) ?(°|%|deg|rad|dbm?|[kmgt]?hz)", re.IGNORECASE)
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


def to_complex(cell: str) -> complex:
    """As Python, NumPy or MATLAB writes one, such as (1-2j) or 1 - 2i. Anything else is NaN."""
    if cell.rstrip(")").endswith(("i", "j")) and re.search(r"\d", cell):
        with suppress(ValueError):
            return complex(cell.replace(" ", "").replace("+-", "-").replace("i", "j").replace(",", "."))
    return math.nan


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
    """The rows of a table of numbers. The delimiter is that which finds most of them."""
    rows = split_rows(path, max_bytes, lambda rows: (sum(row.numbers for row in rows), 0))
    if not any(row.numbers for row in rows):
        raise InputError(f"{path} holds no numbers; save it as CSV, with one number in each cell")
    return rows


def split_rows(path: Path, max_bytes: int, merit: Callable[[list[Row]], tuple[float, int]]) -> list[Row]:
    """The rows that hold anything, less empty cells at their ends.

    `merit` scores the first rows as each delimiter splits them, with a second number that breaks ties.
    """
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path, max_bytes).rstrip("\x1a").split("\n"), 1)
        if line.strip() and not line.startswith(("sep=", "```"))
    ]
    sample = lines[: max(_SAMPLED_CHARACTERS // len(lines[-1][1]), 8)][:_SAMPLED_LINES] if lines else []

    def score(delimiter: str) -> tuple[float, int]:
        """Spaces must win clearly, because they also split titles and hide empty cells."""
        first, second = merit([row for line in sample if (row := _split(*line, delimiter)).cells])
        return first * (0.6 if delimiter == " " else 1), second

    try:
        delimiter = max(_DELIMITERS, key=score)
        return [row for line in lines if (row := _split(*line, delimiter)).cells]
    except csv.Error:
        raise InputError(f"{path} is not a table; save it from the spreadsheet as CSV") from None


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
    elif len(rows) == height + 1 and _counts(rows[0].cells) and len(rows[0].cells) == width > highest + 1:
        del rows[0]  # column numbers, which go beyond what a cell may hold
    rows = _decimal(_without_spacers(rows, width), highest)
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
            if value is None or abs(value - round(value)) > ROUNDING or not lowest <= round(value) <= highest:
                found = f"holds {cell[:20]!r}" if cell else "is empty"
                from_one = value == highest + 1 and not any("0" in row.cells for row in rows)
                raise InputError(
                    f"{where}, column {column} {found}; a {what} is a whole number from {lowest} to {highest}"
                    + ". If these count from 1, subtract 1" * from_one
                )
        grid.append(values)
    if len(grid) < height:
        raise InputError(f"{path}: row {len(grid) + 1}, column 1 is missing; {size}")
    return np.array(grid).round().astype(int)


def _without_spacers(rows: list[Row], width: int) -> list[Row]:
    """Drops the columns that are empty in every row, as between panels, if that leaves the right number."""
    used = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell})
    if len(used) != width:
        return rows
    return [Row(line, [cells[index] for index in used if index < len(cells)]) for line, cells in rows]


def _split(number: int, line: str, delimiter: str) -> Row:
    line = line.replace("\u2212", "-").replace("\u200b", "").replace("\ufeff", "")
    if delimiter == " ":
        cells = _SPACED_CELL.findall(line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    if "=" in line or "'" in line:
        cells = [_FORMULA.sub(r"\1", cell).lstrip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells)


def _is_labelled(rows: list[Row]) -> bool:
    """An empty corner, with column numbers beside it and row numbers below."""
    across, down = rows[0].cells[1:], [row.cells[0] for row in rows[1:]]
    return not rows[0].cells[0] and _counts(across) and _counts(down)


def _counts(labels: list[str]) -> bool:
    return bool(labels) and any(labels == [str(first + step) for step in range(len(labels))] for first in (0, 1))


def _decimal(rows: list[Row], highest: int) -> list[Row]:
    """Turns binary codes into numbers: 00, 01, 10 and 11, or what a spreadsheet leaves of them, 0, 1, 10 and 11."""
    bits = highest.bit_length()
    cells = {cell for row in rows for cell in row.cells if cell}
    if not cells or not all(re.fullmatch(f"(0b)?[01]{{1,{bits}}}", cell) for cell in cells):
        return rows
    if not all(len(cell) >= bits for cell in cells) and all(int(cell.removeprefix("0b")) <= highest for cell in cells):
        return rows
    return [Row(line, [cell and str(int(cell, 2)) for cell in cells]) for line, cells in rows]
