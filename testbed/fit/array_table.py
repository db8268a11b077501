"""A lab's table, from the arrays of a .mat or .npz file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.channel_files.arrays import open_arrays
from testbed.channel_files.pattern_arrays import checked_states, load_patterns, warn_of_matlabs_order
from testbed.channel_files.stored import BOOLEANS, TEXT, Stored
from testbed.files.headings import HERTZ, Heading, parse_heading
from testbed.files.pattern_columns import PATTERN_WORDS, Layout
from testbed.fit.measurements import Choices
from testbed.fit.text_table import Table
from testbed.fit.units import is_phase, is_reading, to_amplitudes, to_radians

Variables = Mapping[str, Stored]


def read_array_table(path: Path, layout: Layout, choices: Choices) -> Table:
    try:
        with open_arrays(path, "the patterns and the powers", "A table's name must end in .csv") as opened:
            return _table(*opened, layout, choices)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(variables: Variables, is_matlab: bool, layout: Layout, choices: Choices) -> Table:
    arrays = {name: stored for name, stored in variables.items() if stored.size > 1}
    patterns_name = _choose(arrays, _pattern_names(arrays), choices.pattern_column, "patterns", "--pattern-column")
    patterns = load_patterns(arrays.pop(patterns_name), patterns_name, layout, is_matlab).squeeze()
    by = [_choose(arrays, [], name.strip(), "position", "--by") for name in (choices.by or "").split(",") if name]
    names = _reading_names({name: stored for name, stored in arrays.items() if name not in by}, patterns.shape)
    name = _choose(arrays, names, choices.power_column, "reading", "--power-column")
    readings, unit, how = _readings(arrays, name, choices.unit)
    patterns, readings = _rows_first(patterns, readings, is_matlab, f"{patterns_name} and {name}")
    shape = (patterns.shape[1], patterns.shape[2]) if patterns.ndim == 3 else None
    if layout.shape and (shape or (patterns.shape[1],)) not in (layout.shape, (layout.elements,)):
        raise InputError(
            f"each pattern of {patterns_name} has shape {patterns.shape[1:]}, and the surface has {layout.shape[0]} "
            f"rows of {layout.shape[1]}; correct one of them"
        )
    if is_matlab and not shape and variables[patterns_name].unusable != TEXT:
        warn_of_matlabs_order(patterns_name)
    states, coding = checked_states(patterns, layout)
    positions = {each: arrays[each].load(each).ravel().real for each in by}
    if wrong := [each for each, values in positions.items() if len(values) != len(states)]:
        raise InputError(f"--by {wrong[0]} must have one number for each of the {len(states)} patterns")
    read_as = f"patterns from {patterns_name}{coding}, and readings from {name} ({how})"
    return Table(states, readings, unit, read_as, shape, _frequencies_hz(arrays, readings.shape[1]), positions)


def _heading(name: str) -> Heading:
    """Of a struct's field, without the struct's own name."""
    return parse_heading(0, name.rpartition(".")[2])


def _choose(arrays: Variables, choices: list[str], wanted: str | None, what: str, flag: str) -> str:
    if wanted:
        choices = [name for name in arrays if wanted.lower() in (name.lower(), name.rpartition(".")[2].lower())]
    if len(choices) > 1:
        raise InputError(f"the {what} could be {' or '.join(choices[:6])}; choose with {flag} {choices[0]}")
    if not choices:
        held = ", ".join(f"{name} {stored.shape}" for name, stored in list(arrays.items())[:20])
        raise InputError(f"no array holds the {wanted or what}; name one with {flag}. There are: {held or 'none'}")
    return choices[0]


def _pattern_names(arrays: Variables) -> list[str]:
    """Those that are named as patterns are. Failing that, those that hold only a few different numbers."""
    several = {name: stored for name, stored in arrays.items() if stored.unusable == TEXT or _rank(stored) > 1}
    named = [name for name in several if _heading(name).has(PATTERN_WORDS) and not is_reading(_heading(name))]
    return named or [
        name
        for name, stored in several.items()
        if stored.unusable in BOOLEANS or (not stored.unusable and len(np.unique(stored.load(name))) <= 16)
    ]


def _reading_names(arrays: Variables, patterns_shape: tuple[int, ...]) -> list[str]:
    """Those with an axis as long as one of the patterns' that are named as readings are, or else all of those."""
    ends = set(patterns_shape[:1] + patterns_shape[-1:])
    fitting = [name for name, stored in arrays.items() if not stored.unusable and ends & set(stored.shape)]
    fitting = [name for name in fitting if _heading(name).quantity != "imag" and not is_phase(_heading(name))]
    named = [name for name in fitting if is_reading(_heading(name)) or _heading(name).quantity == "real"]
    return named or [name for name in fitting if _heading(name).quantity != "frequency"]


def _readings(arrays: Variables, name: str, unit: str | None) -> tuple[np.ndarray, str, str]:
    """As `to_amplitudes`, with the imaginary part or the phase from an array of its own, if there is one."""
    heading = _heading(name)
    values = arrays[name].load(name).squeeze() * 1.0
    if not np.isfinite(values).any():
        raise InputError(f"{name} holds no finite number; choose another array with --power-column")
    alike = [each for each, stored in arrays.items() if stored.shape == arrays[name].shape and each != name]
    alike = [each for each in alike if _heading(each).trace in (heading.trace, None) and not np.iscomplexobj(values)]
    if heading.quantity == "real":
        imaginary = [each for each in alike if _heading(each).quantity == "imag"]
        part = _choose(arrays, imaginary, None, f"imaginary part of {name}", "--power-column")
        values = values + 1j * arrays[part].load(part).squeeze()
    amplitudes, decibels, how = to_amplitudes(values, heading, name, unit)
    phases = [each for each in alike if is_phase(_heading(each))]
    if len(phases) == 1 and heading.quantity != "real":
        radians = to_radians(arrays[phases[0]].load(phases[0]).squeeze().real, _heading(phases[0]), phases[0])
        return amplitudes * np.exp(1j * radians), decibels, f"{how}, with {phases[0]}"
    return amplitudes, decibels, how


def _rows_first(patterns: np.ndarray, readings: np.ndarray, is_matlab: bool, names: str) -> tuple[np.ndarray, ...]:
    """(P, M) or (P, rows, columns), and (P, N). The rows are counted by the axis that the two arrays share."""
    if patterns.ndim not in (2, 3) or readings.ndim not in (1, 2):
        raise InputError(
            f"{names} have shapes {patterns.shape} and {readings.shape}; they must be (patterns, elements) or "
            "(patterns, rows, columns), and (patterns,) or (patterns, frequencies)"
        )
    orders = [
        (each, other)
        for each in (patterns, np.moveaxis(patterns, -1, 0))
        for other in ([readings[:, None]] if readings.ndim == 1 else [readings, readings.T])
        if len(each) == len(other)
    ]
    if not orders:
        raise InputError(f"{names} have shapes {patterns.shape} and {readings.shape}; give a reading for each pattern")
    most = max(len(each) for each, _ in orders)
    orders = [order for order in orders if len(order[0]) == most]
    if len(orders) > 1 and is_matlab:
        raise InputError(
            f"{names} have shapes {patterns.shape} and {readings.shape}, so which axis counts the patterns is "
            "ambiguous; save the patterns as a cell array or as strings, or repeat the last row of both"
        )
    return orders[0]


def _frequencies_hz(arrays: Variables, count: int) -> np.ndarray | None:
    for name, stored in arrays.items():
        heading = _heading(name)
        if heading.quantity == "frequency" and stored.size == count and not stored.unusable:
            found = stored.load(name).ravel().real * next((HERTZ[unit] for unit in heading.units), 1.0)
            return found if found.min() > 1e6 else None
    return None


def _rank(stored: Stored) -> int:
    return sum(size > 1 for size in stored.shape)
