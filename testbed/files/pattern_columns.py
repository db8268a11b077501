"""The patterns of a table: in one column, or in a column for each element."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from controller import InputError
from testbed.files.columns import Column, as_option, choose, describe, families, listed
from testbed.files.pattern_text import BadCell, decode, is_digit_string, is_list
from testbed.files.tables import ROUNDING

PATTERN_WORDS = {"pattern", "patterns", "state", "states", "config", "configs", "configuration", "configurations"}
PATTERN_WORDS |= {"code", "codes", "codeword", "codebook", "hex", "bits", "bitstring", "mask", "masks", "ris"}
FLAG = "--pattern-column"
_LONG = 14  # digits: more than a time in milliseconds has


@dataclass(frozen=True)
class Layout:
    """What is known of the surface before its patterns are read."""

    shape: tuple[int, int] | None = None
    states: int | None = None
    phases: bool = False
    """Whether +1 and -1, or phases in degrees, may stand for the states of an ideal surface."""

    @property
    def elements(self) -> int | None:
        return self.shape[0] * self.shape[1] if self.shape else None

    @property
    def bits(self) -> int | None:
        return (self.states - 1).bit_length() if self.states else None


@dataclass(frozen=True, eq=False)
class Patterns:
    states: np.ndarray
    """(P, M) as seen from the front, row by row."""
    columns: list[Column]
    description: str
    """Where they were found and how they were read, for people."""


def find_patterns(columns: Sequence[Column], layout: Layout, wanted: str | None = None) -> Patterns:
    """`wanted` is the user's choice of columns. The errors do not name the file."""
    chosen = _in_order(choose(columns, wanted, FLAG)) if wanted else _guess(columns, layout)
    if len(chosen) == 1 and layout.elements != 1:
        try:
            values, form = _decode_column(chosen[0], layout)
        except BadCell as error:
            raise chosen[0].fault(error.row, str(error)) from None
    else:
        values = np.column_stack([_element_values(column, layout) for column in chosen])
        form = "a column for each element"
    if layout.elements not in (None, values.shape[1]):
        raise InputError(
            f"the patterns in {describe(chosen)} ({form}) have {values.shape[1]} elements, and the surface has "
            f"{layout.elements}; correct the patterns, or the surface's rows, columns and bits"
        )
    try:
        states, coding = to_states(values, layout)
    except BadCell as error:
        raise InputError(f"line {chosen[0].lines[error.row]} {error}") from None
    return Patterns(states, chosen, f"{describe(chosen)} ({form}{coding})")


def to_states(values: np.ndarray, layout: Layout) -> tuple[np.ndarray, str]:
    """(P, M) states, and a remark if they were written as something else. Raises BadCell."""
    values = values.astype(float)
    whole = np.round(values)
    coding = ""
    if layout.phases and whole.min() == -1 and np.all(np.abs(whole) == 1):
        values = (1 - values) / 2
        coding = "; +1 is state 0 and -1 is state 1"
    elif layout.phases and np.abs(whole).max() >= 90:
        steps_deg = [360 / count for count in ([layout.states] if layout.states else (2, 4, 8, 16))]
        if step_deg := next((step for step in steps_deg if np.all(values % step == 0)), None):
            values = values % 360 / step_deg
            coding = f"; phases, with {step_deg:g} degrees to a state"
    whole = np.round(values)
    count = layout.states or 16
    with np.errstate(invalid="ignore"):  # NaN and infinity are wrong too
        wrong = ~((np.abs(values - whole) < ROUNDING) & (whole >= 0) & (whole < count))
    from_one = whole.min() == 1 and whole.max() in ([layout.states] if layout.states else (2, 4, 8, 16))
    if from_one:
        raise BadCell(
            int(whole.max(axis=1).argmax()),
            f"holds {whole.max():g}, and no pattern holds 0; if the states count from 1, subtract 1",
        )
    if wrong.any():
        row, element = np.argwhere(wrong)[0]
        width = layout.shape[1] if layout.shape else 0
        place = (
            f"in row {element // width + 1}, column {element % width + 1}" if width else f"for element {element + 1}"
        )
        raise BadCell(
            int(row),
            f"holds {values[row, element]:.8g} {place}; a state is a whole number from 0 to "
            f"{count - 1}, not a phase or a reflection",
        )
    return whole.astype(np.uint8), coding


def _decode_column(column: Column, layout: Layout) -> tuple[np.ndarray, str]:
    """Under a heading such as columns_hex, a pattern may give one state for each column or row of the surface."""
    values, form = decode(column.cells, layout.elements, layout.bits)
    if layout.shape and values.shape[1] != layout.elements:
        rows, columns = layout.shape
        if column.heading.has({"column", "columns", "cols"}) and values.shape[1] == columns:
            return np.tile(values, rows), f"{form}; all rows alike"
        if column.heading.has({"row", "rows"}) and values.shape[1] == rows:
            return np.repeat(values, columns, axis=1), f"{form}; all columns alike"
    return values, form


def _element_values(column: Column, layout: Layout) -> np.ndarray:
    if (layout.bits or 1) > 1 and all(re.fullmatch(f"[01]{{{layout.bits}}}", cell) for cell in set(column.cells)):
        return np.array([int(cell, 2) for cell in column.cells])
    if (bad := ~np.isfinite(column.values) | (column.values.imag != 0)).any():
        raise column.fault(int(bad.argmax()), "write the element's state, a whole number from 0")
    return column.values.real


def _guess(columns: Sequence[Column], layout: Layout) -> list[Column]:
    if len(columns) == 1:
        return list(columns)
    whole = [[column] for column in columns if _holds_whole_patterns(column)]
    rest = [column for column in columns if [column] not in whole]
    named = [each for each in whole if each[0].heading.has(PATTERN_WORDS)]
    spread = [each for each in _runs(rest, layout) if len(each) > 1 or layout.elements == 1]
    if not any(column.name for column in columns):
        spread = [] if whole else spread
    longest = max(map(len, spread), default=0)
    fitting = [each for each in spread if len(each) == layout.elements]
    # Two or three numbered columns beside the patterns are coordinates or the like.
    spread = fitting or [each for each in spread if len(each) == longest and not (whole and longest < 4)]
    choices = (named or whole) + spread
    if len(choices) > 1:
        options = " or ".join(f"{FLAG} {as_option(each)}" for each in choices[:4])
        found = " or ".join(describe(each) for each in choices[:4])
        raise InputError(f"the patterns could be in {found}; choose with {options}")
    if not choices and len(named := [[each] for each in columns if each.heading.has(PATTERN_WORDS)]) == 1:
        return named[0]  # whose fault is then named
    if not choices:
        raise InputError(
            f"no patterns were found among {listed(columns)}; write each as hex, as a string of digits, or with a "
            f"column for each element, or name their columns with {FLAG}"
        )
    _check_numbering(choices[0])
    return _in_order(choices[0])


def _holds_whole_patterns(column: Column) -> bool:
    sample = column.cells[:200]
    if 2 * sum(map(is_list, sample)) > len(sample):
        return True
    strings = [cell.lower() for cell in sample if is_digit_string(cell)]
    if 2 * len(strings) <= len(sample):
        return False
    if any(text.startswith(("0x", "0b")) for text in strings):
        return True
    if max(map(len, strings)) < 4 or (column.counts_rows and max(map(max, strings)) > "3"):
        return False
    plain_number = "3" < max(map(max, strings)) <= "9" and len(strings[0]) < _LONG
    named = column.heading.has(PATTERN_WORDS)
    return (named and len(set(map(len, strings))) == 1) or (not plain_number and (column.varies or len(sample) < 3))


def _runs(columns: Sequence[Column], layout: Layout) -> list[list[Column]]:
    """Each set of columns that could be the elements': those with like headings, or else those side by side."""
    if any(column.name for column in columns):
        found = [each for each in families(columns) if _mostly([_holds_states(column, layout) for column in each])]
        if any(len(each) == layout.elements for each in found) or max(map(len, found), default=0) > 1:
            return [_trimmed(each, layout) for each in found]
    by_kind = groupby(columns, lambda column: _holds_states(column, layout))
    return [_trimmed(list(run), layout) for holds_states, run in by_kind if holds_states]


def _trimmed(run: list[Column], layout: Layout) -> list[Column]:
    """Less an index before it, and the readings after it where pandas has numbered all the columns alike."""
    while len(run) > 1 and not _holds_states(run[-1], layout) and len(run) != layout.elements:
        run = run[:-1]
    is_index = np.all(np.diff(run[0].values) == 1) and run[0].values[0] in (0, 1)
    return run[1:] if is_index and layout.elements == len(run) - 1 else run


def _holds_states(column: Column, layout: Layout) -> bool:
    """A few bad cells are allowed, so that they are named later, and do not hide the column."""
    values = column.values.real[np.isfinite(column.values)]
    if not len(values) or (column.counts_rows and values.max() >= (layout.states or 4)):
        return False
    as_states = (
        (np.abs(values - np.round(values)) < ROUNDING) & (values >= -1) & (values <= max(layout.states or 0, 16))
    )
    return bool(np.mean(as_states | (layout.phases & (values % 22.5 == 0) & (np.abs(values) <= 360))) > 0.9)


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _in_order(columns: list[Column]) -> list[Column]:
    """By the numbers in their headings, since a program that sorts the headings puts e10 before e2."""
    if len(families(columns)) > 1:
        return columns
    return sorted(columns, key=_numbers)


def _numbers(column: Column) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall("[0-9]{1,9}", column.name))


def _check_numbering(columns: list[Column]) -> None:
    """A heading that is repeated or missing would shift every later element."""
    ordered = _in_order(columns)
    if len(families(columns)) > 1 or not _numbers(columns[0]):
        return
    for one, following in pairwise(ordered):
        before, after = _numbers(one), _numbers(following)
        if before == after or (len(before) == 1 and after[0] != before[0] + 1):
            raise InputError(
                f"the elements' headings go from {one} to {following}; number them with none skipped or repeated, or "
                f"name the columns with {FLAG}"
            )
