"""A table with one record to a row, such as a pattern and what was measured under it, as named columns."""

import fnmatch
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.files.headings import Heading, is_unit, parse_heading
from testbed.files.pattern_text import SWITCHES, is_digit_string, is_list
from testbed.files.tables import WITH_UNIT, Row, is_comment, is_value, split_rows, to_complex, to_number

MAX_BYTES = 64 * 2**20
MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "none", "null", "-", "--", "inf", "-inf", "timeout", "error"}
_SAMPLED_ROWS = 50


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    """From 1."""
    name: str
    """Empty if the table has no headings."""
    cells: Sequence[str]
    lines: Sequence[int]

    def __str__(self) -> str:
        return self.name[:40] or f"column {self.number}"

    @cached_property
    def heading(self) -> Heading:
        """With the unit that the cells carry, as in -51 dBm."""
        with_unit = next(filter(None, map(WITH_UNIT.fullmatch, self.cells[:_SAMPLED_ROWS])), None)
        return parse_heading(self.number - 1, f"{self.name} {with_unit[2]}" if with_unit else self.name)

    @cached_property
    def values(self) -> np.ndarray:
        """Real or complex, with NaN for a cell that holds no number."""
        numbers = {cell: _value(cell) for cell in set(self.cells)}
        return np.array([numbers[cell] for cell in self.cells])

    @property
    def is_numeric(self) -> bool:
        return bool(np.isfinite(self.values).mean() > 0.5)

    @property
    def varies(self) -> bool:
        return len(set(self.cells)) > 1

    @property
    def counts_rows(self) -> bool:
        """Whether it holds whole numbers that only rise, as an index does, even after rows were taken out."""
        values = self.values.real
        return len(values) > 2 and bool(np.all(values % 1 == 0) and np.all(np.diff(values) > 0))

    def fault(self, row: int, cure: str) -> InputError:
        found = f"holds {self.cells[row][:24]!r}" if self.cells[row] else "is empty"
        return InputError(f"line {self.lines[row]}: {self} {found}; {cure}")


def read_columns(path: Path) -> list[Column]:
    """Titles, comments, repeated headings and empty columns are passed over."""
    everything = split_rows(path, MAX_BYTES, _merit)
    rows = [row for row in everything if not is_comment(row, "#%!")]
    filled = [row for row in rows if any(map(_is_entry, row.cells))]
    if not filled:
        raise InputError(f"{path} holds no numbers; save it as CSV, with a row for each pattern")
    typical = filled[len(filled) // 2 :][:_SAMPLED_ROWS]
    width = max(Counter(len(row.cells) for row in typical).most_common(), key=lambda pair: pair[::-1])[0]
    typical = [row for row in typical if len(row.cells) == width]
    start = _first_record(rows, typical)
    names = _names([row for row in everything if row.line < start.line], typical)
    headings = [row.cells for row in rows if row.line < start.line]
    records = [row for row in rows if row.line >= start.line and row.cells not in headings]
    while len(records[-1].cells) == 1 < width and not _resembles(records[-1].cells[0], typical[0].cells[0]):
        del records[-1]  # such as END
    longest = max(len(names), width * (not names))
    for row in records:
        if len(row.cells) > longest or (not names and len(row.cells) < width - 1):
            raise InputError(
                f"{path}: line {row.line} has {len(row.cells)} cells, and the {'headings' if names else 'others'} "
                f"have {longest}; give every column a heading, and with decimal commas, separate by semicolons"
            )
    lines = [row.line for row in records]
    cells = zip_longest(*(row.cells for row in records), fillvalue="")
    columns = [Column(number, "".join(names[number - 1 : number]), each, lines) for number, each in enumerate(cells, 1)]
    return [column for column in columns if any(column.cells)]


def choose(columns: Sequence[Column], wanted: str, flag: str) -> list[Column]:
    """The columns that a user named: by a heading, one with * in it, a number from 1, or a range such as 3:66."""
    text = wanted.strip().lower()
    found = [column for column in columns if column.name.lower() == text]
    if not found and (span := re.fullmatch(r"([0-9]{1,6})(?:[:-]([0-9]{1,6}))?", text)):
        found = [column for column in columns if int(span[1]) <= column.number <= int(span[2] or span[1])]
    wildcard = text.replace("[", "[[]")
    found = found or [column for column in columns if fnmatch.fnmatchcase(column.name.lower(), wildcard)]
    if not found:
        raise InputError(f"{flag} {wanted} names no column; there are {listed(columns)}")
    return found


def families(columns: Sequence[Column]) -> list[list[Column]]:
    """The columns whose headings differ only in their numbers, such as e1, e2 and e10, each in the file's order."""
    found: dict[str, list[Column]] = {}
    for column in columns:
        found.setdefault(re.sub(r"\d+(?:[.,]\d+)?(?:e[+-]?\d+)?", "#", column.name.lower()), []).append(column)
    return list(found.values())


def describe(columns: Sequence[Column]) -> str:
    return str(columns[0]) if len(columns) == 1 else f"{columns[0]} to {columns[-1]}"


def as_option(columns: Sequence[Column]) -> str:
    """What `choose` takes for these."""
    if len(columns) > 1 and columns[-1].number - columns[0].number >= len(columns):
        return "'" + re.sub(r"\d+(?:[.,]\d+)?", "*", columns[0].name) + "'"
    if len(columns) > 1:
        return f"{columns[0].number}:{columns[-1].number}"
    return columns[0].name if re.fullmatch(r"[^\W\d]\w*", columns[0].name) else str(columns[0].number)


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(describe(family) for family in families(columns)[:12])


def _value(cell: str) -> complex:
    with_unit = WITH_UNIT.fullmatch(cell)
    number = to_number(with_unit[1] if with_unit else cell)
    if number is None:
        return SWITCHES.get(cell.lower(), to_complex(cell))
    return number


def _is_entry(cell: str) -> bool:
    return is_value(cell) or is_digit_string(cell) or is_list(cell) or bool(np.isfinite(_value(cell)))


def _merit(rows: list[Row]) -> tuple[float, int]:
    """The right delimiter puts most letters and digits into cells that can be read, and of equals makes most cells."""
    readable = 0
    for row in rows:
        whole_line = len(row.cells) == 1 and not row.cells[0].startswith(("[", "("))
        cells = [cell for cell in row.cells if _is_entry(cell) and not (whole_line and is_list(cell))]
        readable += sum(map(str.isalnum, "".join(cells)))
    return readable, sum(len(row.cells) for row in rows)


def _resembles(cell: str, typical: str) -> bool:
    """Whether a cell could be a record's, damaged or not, and so is no heading."""
    if not _is_entry(typical) or cell.lower() in MISSING or cell.lower().startswith("0x"):
        return True
    if is_list(cell) or np.isfinite(_value(cell)):
        return True
    # Headings such as e1 are hex too, so the cell must be about as long as the patterns below it.
    hex_digits = len(re.findall("[0-9a-fA-F]", cell))
    return is_digit_string(typical) and len(typical) > 2 and 4 * hex_digits >= 3 * max(len(cell), len(typical))


def _first_record(rows: list[Row], typical: list[Row]) -> Row:
    """A record with a bad cell must not be passed over as a title, but be named later."""
    usual = typical[-1].cells
    entries = [place for place, cell in enumerate(usual) if _is_entry(cell)]
    patterns = [place for place in entries if len(usual[place]) > 3 and not is_value(usual[place])]
    below_headings = False
    for row in rows:
        if _is_numbering(row, typical) or 2 * len(row.cells) <= len(usual):
            continue
        cells = dict(enumerate(row.cells))
        fits = {place: _resembles(cells.get(place, ""), usual[place]) for place in entries}
        filled = [place for place in entries if fits[place] and _is_entry(cells.get(place, ""))]
        states = [place for place in filled if len(cells[place]) == 1]
        sure = below_headings or 2 * len(states) > len(usual) or any(not is_value(cells[place]) for place in filled)
        if filled and (
            all(fits.values()) or (sure and (2 * len(filled) >= len(entries) or set(patterns) & set(filled)))
        ):
            return row
        below_headings |= len(row.cells) == len(usual) and not filled
    return typical[0]


def _is_numbering(row: Row, typical: list[Row]) -> bool:
    """Whether it counts the columns, as pandas does, up to a number that no record holds there."""
    cells = [cell for cell in row.cells if cell.isdecimal()]
    counts = any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))
    if not counts or len(cells) < 3 or 2 * len(cells) < len(row.cells):
        return False
    places = [place for place, cell in enumerate(row.cells[: len(typical[0].cells)]) if cell.isdecimal()][1:]
    held = [to_number(each.cells[place]) or 0 for each in typical if each is not row for place in places]
    return not row.cells[0] or int(cells[-1]) > max(held, default=np.inf)


def _names(above: list[Row], typical: list[Row]) -> list[str]:
    """The headings: the nearest line above the records that is about as wide, with any line of units below it."""
    width = len(typical[0].cells)
    units: list[str] = []
    for row in reversed(above):
        cells = [row.cells[0].lstrip("#%! "), *row.cells[1:]]
        if is_comment(row, "#%!") and not cells[0] and len(cells) > width:
            del cells[0]  # the mark stood alone, before a space
        if all(map(is_unit, cells)) and not units and row is not above[0]:
            units = cells
        elif len(cells) >= min(width, 2) and (len(cells) == width or not is_comment(row, "#%!")):
            is_title = 2 * len(cells) <= width and any(map(is_value, cells))
            if not is_title:
                return [f"{name} {unit}".strip() for name, unit in zip_longest(cells, units, fillvalue="")]
    return []
