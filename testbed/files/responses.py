"""Complex responses from the tables of network analysers, field solvers and people.

A table is one or more blocks, each a header with rows below. A response is a pair of columns, magnitude and phase or
real and imaginary, which may lie in different blocks.
"""

import logging
import re
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller import InputError
from testbed.files.headings import HERTZ, LOSS, PARTS, POWER, Heading, is_unit, parse_heading, settings
from testbed.files.tables import MAX_BYTES, WITH_UNIT, Row, is_comment, is_value, read_rows, to_number

LOWEST_UNNAMED_HZ = 1e6  # a column with no unit and smaller numbers is in MHz or GHz, and does not say which
MOST_DB = 600.0  # keeps a wild number finite, for the caller to refuse
ROUNDING_DB = 0.5  # between a magnitude typed to two digits and the same in dB
_COMMENT_MARKS = "#!%"
_NOT_MEASURED = {"error", "err", "std", "ideal", "nominal", "target", "incidence", "incident", "theta"}
_log = logging.getLogger(__name__)


class Column(NamedTuple):
    heading: Heading
    cells: list[str]
    lines: list[int]


@dataclass(frozen=True, eq=False)
class Response:
    first: Column
    second: Column
    values: np.ndarray
    frequencies_hz: np.ndarray | None
    label: str
    """What tells its columns from the other responses', such as "on" or "bias=0"; it may be empty."""
    state: Column | None
    others: list[Column]
    """The columns of its block that hold no known quantity."""

    @property
    def trace(self) -> str | None:
        return self.first.heading.trace or self.second.heading.trace


@dataclass
class _Block:
    names: list[str]
    above: list[Row]
    """The titles between the block before and its header."""
    rows: list[Row] = field(default_factory=list)


class _Part(NamedTuple):
    column: Column
    block: list[Column]

    def beside(self, quantity: str) -> Column | None:
        """The nearest such column on its left, as where tables stand side by side; else the first."""
        found = [column for column in self.block if column.heading.quantity == quantity]
        found = [column for column in found if column.heading.is_named] or found
        groups = [each for each in self.block if each.heading.quantity == self.column.heading.quantity]
        left = [column for column in found if column.heading.position < self.column.heading.position]
        return left[-1] if left and len(groups) > 1 else next(iter(found), None)


def read_responses(path: Path, example: str, max_bytes: int = MAX_BYTES) -> list[Response]:
    """At least one response. `example` is a good header, for the messages."""
    blocks = _blocks(read_rows(path, max_bytes))
    tables = [_columns(path, block, titled=len(blocks) > 1) for block in blocks]
    parts = {
        quantity: [_Part(column, table) for table in tables for column in table if column.heading.quantity == quantity]
        for quantity in PARTS
    }
    first, second = next(
        ((parts[one], parts[other]) for one, other in (PARTS[:2], PARTS[2:]) if parts[one] and parts[other]), ([], [])
    )
    if not first:
        found = ", ".join(part.column.heading.name for each in parts.values() for part in each[:3])
        raise InputError(
            f"{path} needs a header row that names a magnitude and a phase, or a real and an imaginary part, such as "
            f"{example}" + (f"; it has only {found}" if found else "")
        )
    return [_response(path, *pair) for pair in _pairs(path, first, second, example)]


def _blocks(rows: list[Row]) -> list[_Block]:
    blocks = [_Block([], [])]
    for row in rows:
        block = blocks[-1]
        if row.numbers:
            block.rows.append(row)
            continue
        names = _rejoined(row.cells)
        before = block.rows[-1].cells if block.rows else block.names
        if all(map(is_unit, names)) and sum(map(bool, before)) > 1 and not any(map(is_value, before)):
            names = [f"{name} {unit}".strip() for name, unit in zip_longest(_rejoined(before), names, fillvalue="")]
            if not block.rows:
                block.names = names
                continue
            if _is_header(names):
                block.rows.pop()
        if _is_header(names):
            blocks.append(_Block(names, _take_titles(block)))
        else:
            block.rows.append(row)
    _take_titles(blocks[-1])
    for block in blocks:
        block.rows = [row for row in block.rows if not is_comment(row, _COMMENT_MARKS)]
    return [block for block in blocks[1:] if any(row.numbers > 1 for row in block.rows)]


def _take_titles(block: _Block) -> list[Row]:
    """Removes the lines of text that follow the block's data, such as END."""
    end = len(block.rows) if block.names else 0
    while end and _is_title(block.rows[end - 1]):
        end -= 1
    titles, block.rows = block.rows[end:], block.rows[:end]
    return titles


def _is_title(row: Row) -> bool:
    return is_comment(row, _COMMENT_MARKS) or (sum(map(bool, row.cells)) == 1 and not row.numbers)


def _rejoined(cells: list[str]) -> list[str]:
    """Mends S(1,1), where it stood between commas with no quotes."""
    names: list[str] = []
    for cell in cells:
        if names and names[-1].count("(") > names[-1].count(")") and cell.count(")") > cell.count("("):
            names[-1] += f",{cell}"
        else:
            names.append(cell)
    return names


def _is_header(names: list[str]) -> bool:
    quantities = {parse_heading(0, name).quantity for name in names} - {None}
    return len(quantities) > 1 and not quantities.isdisjoint(PARTS)


def _columns(path: Path, block: _Block, titled: bool) -> list[Column]:
    """`titled` adds the title above to each heading, since it is what tells several blocks apart."""
    for row in block.rows:
        if len(row.cells) > len(block.names):
            raise InputError(
                f"{path}: line {row.line} has more cells than the header; with decimal commas, separate by semicolons"
            )
    names, above = block.names, block.above[-1].cells if block.above else []
    parts = [name for name in names if parse_heading(0, name).quantity in PARTS]
    if len(set(parts)) < len(parts) and sum(map(bool, above)) > 1:  # merged cells, each over a pair of columns
        groups = [next(filter(None, above[position::-1]), "") for position in range(len(names))]
        names = [
            f"{group} {name}".strip() if name in parts else name for group, name in zip(groups, names, strict=True)
        ]
    title = " ".join(above) if titled else ""
    title_words = tuple(settings(title)) or tuple(f"={word}" for word in re.findall(r"[\w.]+", title.lower()))
    listed = next((" ".join(row.cells) for row in block.above if row.cells[0].startswith("!PARAMETER")), "")
    traces = dict(enumerate(re.findall(r"\bS\d\d\b", listed), 1))  # Anritsu's, for LOGMAG1, PHASE1, LOGMAG2, ...
    s11_is_a_state = any(re.search(r"(?<![a-z])s0\d", name.lower()) for name in names)
    lines = [row.line for row in block.rows]
    columns = []
    for position, name in enumerate(names):
        cells = [row.cells[position] if position < len(row.cells) else "" for row in block.rows]
        if unit := next((match[2] for match in map(WITH_UNIT.fullmatch, cells) if match), ""):
            heading = parse_heading(position, name)
            if heading.is_named and heading.quantity != "state":
                name, cells = f"{name} {unit}", [cell.removesuffix(unit).strip() for cell in cells]
        heading = parse_heading(position, name, traces=not s11_is_a_state)
        trace = heading.trace or next((traces.get(int(word)) for word in heading.words if word.isdigit()), None)
        if name or any(cells):
            heading = replace(heading, name=name or f"column {position + 1}", trace=trace)
            columns.append(Column(replace(heading, words=heading.words + title_words), cells, lines))
    return columns


def _pairs(path: Path, first: list[_Part], second: list[_Part], example: str) -> list[tuple[_Part, _Part, str]]:
    """Columns are paired by what sets them apart from their like, or else in order."""
    traced = [[part for part in side if part.column.heading.trace] for side in (first, second)]
    first, second = map(_measured, traced if all(traced) else (first, second))
    keys, other_keys = _keys(first), _keys(second)
    if len(first) == len(second):
        if len(set(keys)) == len(keys) and set(keys) == set(other_keys):
            second = [second[other_keys.index(key)] for key in keys]
        if all(one == other or one not in other_keys for one, other in zip(keys, _keys(second), strict=True)):
            return [(one, other, key[1]) for one, other, key in zip(first, second, keys, strict=True)]
    names = ", ".join(part.column.heading.name for part in (first + second)[:12])
    raise InputError(f"{path}: the columns {names} do not make pairs; keep one of each, under a header like {example}")


def _measured(parts: list[_Part]) -> list[_Part]:
    """Less the angle of incidence, the nominal phase, the power drawn and the like, and a linear copy of dB."""
    parts = [part for part in parts if not part.column.heading.has(_NOT_MEASURED)] or parts
    amplitudes = [part for part in parts if not part.column.heading.has(LOSS | POWER)]
    parts = amplitudes if any(part.column.heading.is_named for part in amplitudes) else parts
    parts = [part for part in parts if part.column.heading.is_named or _is_labelled(part, parts)] or parts
    if len(parts) == 2 and parts[0].column.heading.quantity == "magnitude" and parts[0].block is parts[1].block:
        linear, db = sorted(parts, key=lambda part: part.column.heading.has({"db"}))
        if db.column.heading.has({"db"}) and not linear.column.heading.has({"db"}):
            pairs = [
                (to_number(one), to_number(other)) for one, other in zip(linear[0].cells, db[0].cells, strict=True)
            ]
            if all(
                one and other is not None and abs(20 * np.log10(abs(one)) - other) < ROUNDING_DB for one, other in pairs
            ):
                return [db]
    return parts


def _is_labelled(part: _Part, parts: list[_Part]) -> bool:
    """A column known by its unit alone, such as "ON (dB)", counts if others are known in the same way."""
    return sum(not each.column.heading.is_named for each in parts) > 1 or part.column.heading.has({"on", "off"})


def _keys(parts: list[_Part]) -> list[tuple[str | None, str]]:
    headings = [part.column.heading for part in parts]
    shared = set.intersection(*(set(heading.words) for heading in headings))

    def tells_apart(index: int, word: str) -> bool:
        """A number may be in every heading and yet tell them apart, as in state 1 (0 V) and state 0 (5 V)."""
        return word not in shared or (word.isdigit() and any(each.words[index:][:1] != (word,) for each in headings))

    return [
        (
            heading.trace,
            " ".join(
                w.lstrip("=") for i, w in enumerate(heading.words) if tells_apart(i, w) and w not in heading.units
            ),
        )
        for heading in headings
    ]


def _response(path: Path, first: _Part, second: _Part, label: str) -> Response:
    axes = [part.beside("frequency") for part in (first, second)]
    one, other = (_frequencies_hz(path, axis) if axis else None for axis in axes)
    if len(first.column.cells) != len(second.column.cells) or (
        first.block is not second.block and not np.array_equal(one, other)  # type: ignore[arg-type]
    ):
        raise InputError(
            f"{path}: {first.column.heading.name} and {second.column.heading.name} differ in their frequencies; "
            "export both from one sweep"
        )
    if first.column.heading.quantity == "real":
        values = _numbers(path, first.column) + 1j * _numbers(path, second.column)
    else:
        values = _amplitudes(path, first.column) * np.exp(1j * _radians(path, second.column))
    others = [column for column in first.block if not column.heading.quantity]
    return Response(first.column, second.column, values, one, label, first.beside("state"), others)


def _frequencies_hz(path: Path, column: Column) -> np.ndarray:
    frequencies_hz = _numbers(path, column) * next((HERTZ[unit] for unit in column.heading.units), 1.0)
    if frequencies_hz.min() < 0 or (frequencies_hz.max() < LOWEST_UNNAMED_HZ and not column.heading.units):
        raise InputError(
            f"{path}: line {column.lines[frequencies_hz.argmin()]} is at {frequencies_hz.min():g} Hz; if "
            f"{column.heading.name} has another unit, name it frequency_ghz or frequency_mhz"
        )
    return frequencies_hz


def _amplitudes(path: Path, column: Column) -> np.ndarray:
    heading, numbers = column.heading, _numbers(path, column)
    in_db = heading.has({"db", "dbten"})
    if heading.has({"dbm"}) or (heading.has(LOSS) and not in_db):
        raise InputError(f"{path}: the unit of {heading.name} is unclear; give magnitude, magnitude_db or loss_db")
    if heading.has(LOSS) and numbers.min() >= 0:
        numbers = -numbers
    elif heading.has(LOSS) and numbers.max() <= 0:
        warn_once(f"{path}: {heading.name} is negative, so it is read as a gain in dB; name it magnitude_db")
    elif heading.has(LOSS):
        raise InputError(f"{path}: {heading.name} has both signs; give gains under the name magnitude_db")
    if in_db:
        return 10 ** (np.minimum(numbers, MOST_DB) / (10 if heading.has({"dbten"}) else 20))
    if numbers.min() < 0:
        raise InputError(
            f"{path}: line {column.lines[numbers.argmin()]} has a negative {heading.name}; "
            "if it is in dB, name it magnitude_db"
        )
    ratios = numbers / 100 if heading.has({"percent"}) else numbers
    return np.sqrt(ratios) if heading.has(POWER) else ratios


def _radians(path: Path, column: Column) -> np.ndarray:
    heading, numbers = column.heading, _numbers(path, column)
    if heading.has({"lag", "delay"}):
        raise InputError(
            f"{path}: the sign of {heading.name} is unclear; name it phase_deg, with a delay as a negative phase"
        )
    if heading.has({"pi", "mrad", "cycles", "turns"}):
        raise InputError(f"{path}: the unit of {heading.name} is not read; give phase_deg or phase_rad")
    return numbers if heading.has({"rad"}) else np.radians(numbers)


def _numbers(path: Path, column: Column) -> np.ndarray:
    heading = column.heading
    if len(heading.units) > 1:
        raise InputError(f"{path}: {heading.name} has two units, {' and '.join(sorted(heading.units))}; keep one")
    numbers = [to_number(cell) for cell in column.cells]
    if None in numbers:
        index = numbers.index(None)
        raise InputError(
            f"{path}: line {column.lines[index]}, column {heading.position + 1} ({heading.name}) holds "
            f"{column.cells[index][:20]!r}; write a plain number, with no unit or thousands separator"
        )
    return np.array(numbers)


@cache
def warn_once(message: str) -> None:
    """A command may read one file several times."""
    _log.warning("warning: %s", message)
