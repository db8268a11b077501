"""Which columns of a table hold a response, and which go together. Where two could be meant, none is guessed."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller import InputError
from testbed.files.headings import LOSS, PARTS, POWER, Heading
from testbed.files.tables import to_number

ROUNDING_DB = 0.5  # between a magnitude typed to two digits and the same in dB
# A column with one of these words is about a response, or is another quantity in the same unit.
_OTHER = {"error", "err", "std", "stdev", "deviation", "dev", "sigma", "variance", "variation", "ripple", "imbalance"}
_OTHER |= {"tolerance", "uncertainty", "spread", "range", "slope", "sensitivity", "rms", "flatness", "bandwidth"}
_OTHER |= {"impedance", "admittance", "ohm", "ohms", "zin", "permittivity", "permeability", "eps", "epsilon", "vswr"}
_OTHER |= {"incidence", "incident", "steering", "azimuth", "elevation", "temperature", "isolation", "mw", "dbi"}
_OTHER_PARAMETER = re.compile(r"(?<![a-z])(?:[yz]t?[_(]?(?:\d,?\d|\w+:\d)|(?<=[(|])[yz](?=[)|]))", re.IGNORECASE)
# A column with one of these gives way to any other.
_INTENDED = {"ideal", "nominal", "target", "desired", "design", "designed", "expected", "required", "intended", "theta"}
_INTENDED |= {"theory", "theoretical", "commanded", "requested", "setpoint", "wanted"}
_MEASURED = {"measured", "meas", "actual", "achieved", "obtained", "realised", "realized", "simulated", "sim", "result"}


class Column(NamedTuple):
    heading: Heading
    cells: list[str]
    lines: list[int]


class Part(NamedTuple):
    column: Column
    block: list[Column]

    def beside(self, quantity: str) -> Column | None:
        """The nearest such column on its left, as where tables stand side by side; else the first."""
        found = [column for column in self.block if column.heading.quantity == quantity]
        found = [column for column in found if column.heading.is_named] or found
        groups = [each for each in self.block if each.heading.quantity == self.column.heading.quantity]
        left = [column for column in found if column.heading.position < self.column.heading.position]
        return left[-1] if left and len(groups) > 1 else next(iter(found), None)


class Pair(NamedTuple):
    first: Part
    """A magnitude or a real part."""
    second: Part
    label: str


def find_pairs(tables: list[list[Column]], example: str, chosen: Sequence[str], chooser: str) -> list[list[Pair]]:
    """The pairs of magnitude and phase, then those of real and imaginary parts. At least one kind is there.

    `chosen` are the only headings to use, if there are any. `chooser` ends a message that asks for a choice. The errors
    do not name the file.
    """
    every = [Part(column, table) for table in tables for column in table if column.heading.quantity in PARTS]
    usable = _named(every, chosen) if chosen else [part for part in every if not _is_other(part.column.heading)]
    sides = [[part for part in usable if part.column.heading.quantity == quantity] for quantity in PARTS]
    kinds = [(first, second) for first, second in (sides[:2], sides[2:]) if first and second]
    if not kinds:
        others = _names([part for part in every if part not in usable])
        raise InputError(
            f"it needs a header row that names a magnitude and a phase, or a real and an imaginary part, such as "
            f"{example}"
            + f"; it has only {_names(usable)}" * bool(usable)
            + f". {others}: not taken for the response{chooser}" * bool(others and not chosen)
        )
    if not chosen:
        kinds = [(_measured(first), _measured(second)) for first, second in kinds]
    if pairs := [found for kind in kinds if (found := _pairs(*kind))]:
        return pairs
    raise InputError(
        f"the columns {_names(kinds[0][0] + kinds[0][1])} do not make pairs; keep one of each, under a header like "
        f"{example}{chooser}"
    )


def _names(parts: list[Part]) -> str:
    return ", ".join(part.column.heading.name for part in parts[:12])


def _named(parts: list[Part], chosen: Sequence[str]) -> list[Part]:
    """A name need only be the start of a heading, unless it is the whole of another."""
    found = []
    for wanted in (name.strip().lower() for name in chosen):
        starting = [part for part in parts if part.column.heading.name.lower().startswith(wanted)]
        if not starting:
            raise InputError(f"it has no magnitude, phase, real or imaginary column {wanted!r}, but {_names(parts)}")
        found += [part for part in starting if part.column.heading.name.lower() == wanted] or starting
    return [part for part in parts if any(part is each for each in found)]


def _is_other(heading: Heading) -> bool:
    return heading.has(_OTHER) or bool(_OTHER_PARAMETER.search(heading.name))


def _pairs(first: list[Part], second: list[Part]) -> list[Pair]:
    """Columns are paired by what sets them apart from their like, or else in order. Empty if they cannot be."""
    if len(first) != len(second):
        return []
    keys = _keys(first)
    other_keys = _keys(second)
    if len(set(keys)) == len(keys) and set(keys) == set(other_keys):
        second = [second[other_keys.index(key)] for key in keys]
    for (trace, label), (other_trace, other_label) in zip(keys, _keys(second), strict=True):
        crossed = (trace, label) != (other_trace, other_label) and (trace, label) in other_keys
        if crossed or (trace and other_trace and trace != other_trace):
            return []
    return [Pair(one, other, key[1]) for one, other, key in zip(first, second, keys, strict=True)]


def _measured(parts: list[Part]) -> list[Part]:
    """Less the columns that are surely not the measured response. Two that are left are refused later."""
    parts = [part for part in parts if not part.column.heading.has(_INTENDED)] or parts
    if parts[0].column.heading.quantity == "phase" and any(part.column.heading.trace for part in parts):
        # Beside a trace, a phase that never changes is a field solver's setting.
        parts = [part for part in parts if part.column.heading.trace or len(set(part.column.cells)) > 1]
    amplitudes = [part for part in parts if not part.column.heading.has(POWER)]
    parts = amplitudes if any(part.column.heading.is_named for part in amplitudes) else parts
    parts = [part for part in parts if part.column.heading.is_named or _may_be_meant(part, parts)] or parts
    if len(parts) == 2 and parts[0].block is parts[1].block and _say_the_same(parts[0].column, parts[1].column):
        return [max(parts, key=lambda part: (not part.column.heading.has(LOSS), part.column.heading.has({"db"})))]
    return parts


def _may_be_meant(part: Part, parts: list[Part]) -> bool:
    """Whether a column that is known by its unit alone, such as "ON (dB)", could hold the response."""
    if part.column.heading.has({"on", "off"} | _MEASURED):
        return True
    if any(each.column.heading.trace for each in parts):
        return False
    return sum(not each.column.heading.is_named for each in parts) > 1


def _say_the_same(one: Column, other: Column) -> bool:
    """Whether two magnitudes are copies in different forms: linear, in dB, or as a loss."""
    forms = [(column.heading.has({"db"}), column.heading.has(LOSS)) for column in (one, other)]
    if one.heading.quantity != "magnitude" or forms[0] == forms[1]:
        return False
    levels_db = []
    for column, (in_db, is_loss) in zip((one, other), forms, strict=True):
        numbers = np.array([to_number(cell) for cell in column.cells], float)
        levels_db.append(-np.abs(numbers) if is_loss else numbers if in_db else 20 * np.log10(np.abs(numbers) + 1e-30))
    return bool(np.all(np.abs(levels_db[0] - levels_db[1]) < ROUNDING_DB))


def _keys(parts: list[Part]) -> list[tuple[str | None, str]]:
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
