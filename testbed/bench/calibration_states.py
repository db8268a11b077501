"""Which of the board's states each value of a calibration table belongs to."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from controller import InputError
from testbed.files.response_columns import Column
from testbed.files.responses import Response, warn_once
from testbed.files.tables import to_number

MAX_STATES = 256
_SWITCH = {"off": "0", "on": "1"}
_TWO_WAY = {"on", "off", "high", "low", "forward", "reverse", "open", "closed", "short", "true", "false"}
COLUMNS_KEY = "surface.calibration_columns"
ROWS_KEY = "surface.calibration_rows"
_NO_STATE = {"theta", "phi", "incidence", "incident", "angle", "polarisation", "polarization", "pol", "temperature"}
_CURE = "add a column named state, with the numbers that the board is sent, from 0"


def number_states(path: Path, responses: Sequence[Response]) -> list[list[int]]:
    """For each response, the state of each row: from a state column, the columns' names, or the rows' order."""
    columns = [response.state for response in responses if response.state]
    if len(columns) == len(responses):
        if len({id(column) for column in columns}) < len(columns):
            names = ", ".join(column.heading.name for each in responses for column in (each.first, each.second))
            raise InputError(
                f"{path}: the columns {names} do not make one pair for each state; keep one pair, or name it in "
                f"{COLUMNS_KEY}"
            )
        return _stated(path, columns)
    if len(responses) == 1:
        return [_by_row(path, responses[0])]
    return [[state] * len(each.values) for state, each in zip(_by_name(path, responses), responses, strict=True)]


def _parse(labels: Sequence[str]) -> list[int | None]:
    """Labels such as 2, State 2, bias=2, 0x2, OFF, or 10 among other binary codes."""
    texts = [
        re.sub(r"^(?:[$\w]+=|(?:state|code|s)[ _]?(?=\d|o[nf]))", "", label.lower().strip("'\" ")) for label in labels
    ]
    texts = [_SWITCH.get(text, text) for text in texts]
    binary = all(re.fullmatch("[01]{1,8}", text) for text in texts)

    def number(text: str) -> int | None:
        if binary or re.fullmatch("0b[01]{1,8}", text):
            return int(text, 2)
        value = int(text, 16) if re.fullmatch("0x[0-9a-f]{1,2}", text) else to_number(text)
        return None if value is None or value % 1 or not 0 <= value < MAX_STATES else int(value)

    return [number(text) for text in texts]


def _stated(path: Path, columns: Sequence[Column]) -> list[list[int]]:
    parsed = iter(_parse([cell for column in columns for cell in column.cells]))

    def take(column: Column, index: int) -> int:
        if (state := next(parsed)) is None:
            raise InputError(
                f"{path}: line {column.lines[index]} has state {column.cells[index][:20] or 'empty'} under "
                f"{column.heading.name}; a state is a whole number from 0 to {MAX_STATES - 1}, a binary code, off or on"
            )
        return state

    return [[take(column, index) for index in range(len(column.cells))] for column in columns]


def _by_name(path: Path, responses: Sequence[Response]) -> list[int]:
    labels, names = [each.label for each in responses], ", ".join(each.first.heading.name for each in responses[:8])
    switched = [" ".join(word for word in label.split() if word in _SWITCH) for label in labels]
    leading = [label.partition(" ")[0] for label in labels]  # as in "state 1 (5 V)"
    for states in map(_parse, (switched, labels, leading)):
        if set(states) == set(range(len(labels))):
            return [state or 0 for state in states]
    if any(labels) and not _ascends(labels):
        raise InputError(
            f"{path}: the columns {names} do not say which state is which; "
            "name them mag0, phase0, mag1, phase1, ..., by the numbers that the board is sent. If they are "
            f"polarisations or repeats, keep one pair, or name it in {COLUMNS_KEY}"
        )
    warn_once(f"{path}: the columns {names} are taken as states 0, 1, ... in that order; name them mag0, phase0, ...")
    return list(range(len(labels)))


def _by_row(path: Path, response: Response) -> list[int]:
    """The rows of each frequency count from 0, unless another column says otherwise."""
    seen: Counter[float] = Counter()
    order = []
    for frequency_hz in [0.0] * len(response.values) if response.frequencies_hz is None else response.frequencies_hz:
        order.append(seen[frequency_hz])
        seen[frequency_hz] += 1
    count = max(order) + 1
    labelling = [column for column in response.others if 1 < len(set(column.cells)) <= count]
    for column in labelling:
        if {cell.lower() for cell in column.cells} == set(_SWITCH) and count == 2:
            return _stated(path, [column])[0]
    if any(_parse(column.cells) == order for column in labelling):
        return order
    unordered = []
    for column in labelling:
        name, labels = column.heading.name, list(dict.fromkeys(column.cells))
        states = set(_parse(labels))
        counts = len(labels) == count and states in (set(range(count)), set(range(1, count + 1)))
        shifts = len(labels) == count and [labels.index(cell) for cell in column.cells] != order
        two_way = any(_TWO_WAY.intersection(re.findall("[a-z]+", label.lower())) for label in labels)
        if shifts or two_way or (counts and not _ascends(labels)) or (states == {0, 1} and count > 2):
            raise InputError(f"{path}: the column {name} leaves the order of the states unclear; {_CURE}")
        if not _ascends(labels):
            unordered.append(name)
    _refuse_other_sweeps(path, response, count)
    for name in unordered:
        warn_once(f"{path}: the rows are taken as states 0, 1, ..., whatever {name} says; to be sure, {_CURE}")
    return order


def _refuse_other_sweeps(path: Path, response: Response, count: int) -> None:
    """Rows are not states if they sweep two variables, or a condition of the measurement such as its angle."""
    own = (response.first, response.second)
    swept = [
        column
        for column in response.block
        if column not in own and column.heading.quantity != "frequency" and 1 < len(set(column.cells)) < count
    ]
    for one, other in combinations(swept, 2):
        if len(set(one.cells)) * len(set(other.cells)) == len(set(zip(one.cells, other.cells, strict=True))) == count:
            fixed = other if other.heading.has(_NO_STATE) else one
            raise InputError(
                f"{path}: the rows sweep both {one.heading.name} and {other.heading.name}, and only one can be the "
                f'state; choose rows with {ROWS_KEY} = ["{fixed.heading.name}={fixed.cells[0]}"], or {_CURE}'
            )
    for column in swept:
        if column.heading.has(_NO_STATE) and column.heading.quantity != "magnitude":
            raise InputError(
                f"{path}: the rows differ in {column.heading.name}, which is no state; choose rows with "
                f'{ROWS_KEY} = ["{column.heading.name}={column.cells[0]}"], or {_CURE}'
            )


def _ascends(labels: Sequence[str]) -> bool:
    """Whether the labels are one rising number in the same words, as in 0V, 2.5V, 5V."""
    matches = [re.fullmatch(r"((?:[$\w]+=)?[^\d-]*)(-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)(\D*)", label) for label in labels]
    numbers = [float(match[2].replace(",", ".")) for match in matches if match]
    same_words = len({(match[1], match[3]) for match in matches if match}) == 1
    return same_words and len(numbers) == len(labels) and numbers == sorted(set(numbers))
