"""Complex responses from the tables of network analysers, field solvers and people.

A table is one or more blocks, each a header with rows below. A response is a pair of columns, magnitude and phase or
real and imaginary, which may lie in different blocks.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import compress, zip_longest
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.files.headings import HERTZ, LOSS, PARTS, POWER, is_unit, parse_heading, settings
from testbed.files.response_columns import Column, Part, find_pairs
from testbed.files.tables import MAX_BYTES, WITH_UNIT, Row, is_comment, is_value, read_rows, to_number

LOWEST_UNNAMED_HZ = 1e6  # a column with no unit and smaller numbers is in MHz or GHz, and does not say which
MOST_DB = 600.0  # keeps a wild number finite, for the caller to refuse
ROUNDING = 0.1  # between two forms of one response, each typed to two digits
_COMMENT_MARKS = "#!%"
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Response:
    first: Column
    second: Column
    values: np.ndarray
    frequencies_hz: np.ndarray | None
    label: str
    """What tells its columns from the other responses', such as "on" or "bias=0"; it may be empty."""
    state: Column | None
    block: list[Column]
    """All the columns beside it."""

    @property
    def others(self) -> list[Column]:
        """The columns of its block that hold no known quantity."""
        return [column for column in self.block if not column.heading.quantity]

    @property
    def description(self) -> str:
        """Its columns, and the units in which they were read."""
        first, second = self.first.heading, self.second.heading
        if first.quantity == "real":
            return f"{first.name} and {second.name}, as real and imaginary parts"
        form = "a power ratio" if first.has(POWER) else "an amplitude ratio"
        if first.has({"db", "dbten"}):
            form = "a loss in dB" if first.has(LOSS) else "a gain in dB"
        percent = " in percent" * first.has({"percent"})
        return (
            f"{first.name} as {form}{percent}, and {second.name} in {'radians' if second.has({'rad'}) else 'degrees'}"
        )

    @property
    def trace(self) -> str | None:
        return self.first.heading.trace or self.second.heading.trace


@dataclass
class _Block:
    names: list[str]
    above: list[Row]
    """The titles between the block before and its header."""
    rows: list[Row] = field(default_factory=list)


@dataclass(frozen=True)
class Selection:
    """The user's choice among a table's columns and rows."""

    columns: Sequence[str] = ()
    """The headings of the response."""
    rows: Sequence[str] = ()
    """Each NAME=VALUE, which a row must hold to be used."""
    columns_key: str = ""
    """The setting that gives `columns`, for the messages."""

    @property
    def advice(self) -> str:
        return f", or name the ones to use in {self.columns_key}" * bool(self.columns_key)


def read_responses(
    path: Path, example: str, max_bytes: int = MAX_BYTES, selection: Selection | None = None
) -> list[Response]:
    """At least one response. `example` is a good header, for the messages."""
    selection = selection or Selection()
    blocks = _blocks(read_rows(path, max_bytes))
    tables = [_columns(path, block, titled=len(blocks) > 1) for block in blocks]
    try:
        for condition in selection.rows:
            tables = [_rows_where(table, condition) for table in tables]
        pairs, *other_kind = find_pairs(tables, example, selection.columns, selection.advice)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    responses = [_response(path, *pair) for pair in pairs]
    if len(responses) == 1 and [len(each) for each in other_kind] == [1]:
        polar, cartesian = responses[0], _response(path, *other_kind[0][0])
        alike = polar.values.shape == cartesian.values.shape
        if not (alike and np.allclose(polar.values, cartesian.values, rtol=ROUNDING, atol=ROUNDING / 10)):
            raise InputError(
                f"{path}: {polar.first.heading.name} and {polar.second.heading.name} disagree with "
                f"{cartesian.first.heading.name} and {cartesian.second.heading.name}; keep one pair{selection.advice}"
            )
    return responses


def _rows_where(table: list[Column], condition: str) -> list[Column]:
    """NAME need only be the start of a heading."""
    name, _, value = (part.strip().lower() for part in condition.partition("="))
    found = [column for column in table if column.heading.name.lower().startswith(name)]
    found = [column for column in found if column.heading.name.lower() == name] or found
    if len(found) != 1:
        raise InputError(f"{condition} must name one of {', '.join(column.heading.name for column in table[:12])}")
    number = to_number(value)
    kept = [cell.lower() == value or (number is not None and to_number(cell) == number) for cell in found[0].cells]
    if not any(kept):
        raise InputError(f"no row has {condition}; there are {', '.join(list(dict.fromkeys(found[0].cells))[:12])}")
    return [Column(heading, [*compress(cells, kept)], [*compress(lines, kept)]) for heading, cells, lines in table]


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


def _response(path: Path, first: Part, second: Part, label: str) -> Response:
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
    return Response(first.column, second.column, values, one, label, first.beside("state"), first.block)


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
def warn_once(message: str, kind: str = "warning") -> None:
    """A command may read one file several times."""
    _log.warning("%s: %s", kind, message)
