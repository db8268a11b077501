"""patterns.csv: which Touchstone file was measured on which link, under which pattern."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.files.headings import parse_heading
from testbed.files.tables import Row, is_comment, read_rows, to_number
from testbed.files.text import typed_path

LINKS = {"sr": "source to relay", "rd": "relay to destination", "sd": "source to destination"}
_ELEMENT = re.compile(r"(state|deg)[ _]?([0-9]{1,5})")


@dataclass(frozen=True, eq=False)
class Measurement:
    file: Path
    link: str
    parameter: str | None
    """The trace, such as S21."""
    reflection: np.ndarray
    """(M,) complex."""


def read_patterns(path: Path, table: np.ndarray | None) -> list[Measurement]:
    """`table` is each state's reflection, where a bench file gives it. Titles and other columns are passed over."""
    rows = read_rows(path)
    start = next((index for index, row in enumerate(rows) if {"file", "link"} <= set(_headings(row.cells))), None)
    if start is None:
        raise InputError(
            f"{path} does not list Touchstone files: it needs a row of headings file, link, then deg1, deg2, ... or "
            "state1, state2, ... (gains themselves go in a .npz or .mat file)"
        )
    headings = _headings(rows[start].cells)
    columns = _element_columns(path, headings)
    if columns[0].startswith("deg"):
        table = None
    elif table is None:
        raise InputError(
            f"{path} lists states, so put a bench.toml beside it whose [surface] gives bits, and calibration if you "
            "have one; or list phases, under the headings deg1, deg2, ..."
        )
    measurements: dict[tuple, Measurement] = {}
    for line, cells in rows[start + 1 :]:
        if is_comment(Row(line, cells)) or (line == rows[start + 1].line and _is_degrees(cells)):
            continue
        try:
            if len(cells) > len(headings):
                raise InputError("it has more cells than there are headings; are there decimal commas between commas?")
            row = dict.fromkeys(headings, "") | dict(zip(headings, cells, strict=False))
            new = _measurement(path.parent, row, columns, table)
            if measurements.setdefault((new.file, new.parameter), new) is not new:
                raise InputError(f"{row['file']} is listed already; each row needs its own file, or its own parameter")
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return list(measurements.values())


def _headings(cells: list[str]) -> list[str]:
    return [cell.lower().lstrip("# ") for cell in cells]  # numpy.savetxt writes them as a comment


def _is_degrees(cells: list[str]) -> bool:
    """A row of units under the headings."""
    return {parse_heading(0, cell).words for cell in cells} <= {(), ("deg",)}


def _element_columns(path: Path, headings: list[str]) -> list[str]:
    found = sorted((int(match[2]), match[1], match[0]) for match in map(_ELEMENT.fullmatch, headings) if match)
    first, kind, _ = found[0] if found else (2, "", "")
    if first > 1 or any(column[:2] != (number, kind) for number, column in enumerate(found, first)):
        raise InputError(
            f"{path}: head the elements' columns deg1, deg2, ... or state1, state2, ..., with none skipped or repeated"
        )
    return [heading for _, _, heading in found]


def _measurement(folder: Path, row: dict[str, str], columns: list[str], table: np.ndarray | None) -> Measurement:
    if not row["file"]:
        raise InputError("file is empty; name a Touchstone file")
    if row["link"].lower() not in LINKS:
        choices = ", ".join(f"{link} ({meaning})" for link, meaning in LINKS.items())
        raise InputError(f"link is {row['link'][:20]!r}; choose from {choices}")
    parameter = re.fullmatch(r"[sS]([1-9][1-9]|[1-9]\d*,[1-9]\d*)", row.get("parameter", ""))
    if row.get("parameter") and not parameter:
        raise InputError(f"parameter is {row['parameter'][:20]!r}; write it as in S21")
    return Measurement(
        typed_path(row["file"], folder),
        row["link"].lower(),
        parameter[0].upper() if parameter else None,
        np.array([_reflection(column, row[column], table) for column in columns]),
    )


def _reflection(column: str, cell: str, table: np.ndarray | None) -> complex:
    value = to_number(cell.removesuffix("°"))
    if table is None:
        if value is None or abs(value) > 720:
            raise InputError(f"{column} is {cell[:20]!r}; it must be a phase in degrees")
        return np.exp(1j * np.radians(value))
    if value is None or value % 1 or not 0 <= value < len(table):
        raise InputError(f"{column} is {cell[:20]!r}; bench.toml's surface has the states 0 to {len(table) - 1}")
    return table[int(value)]
