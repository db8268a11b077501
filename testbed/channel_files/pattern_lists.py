"""The patterns that a user gives `scan` or `fit --predict`: arrays, a table, a grid, or a folder of grids."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.channel_files.arrays import open_arrays
from testbed.channel_files.pattern_arrays import checked_states, load_patterns, warn_of_matlabs_order
from testbed.channel_files.stored import TEXT, Stored, locate
from testbed.devices.surface import Surface
from testbed.experiments.scan.codebooks import Codebook, check_size
from testbed.files.columns import read_columns
from testbed.files.headings import parse_heading
from testbed.files.pattern_columns import PATTERN_WORDS, Layout, find_patterns
from testbed.files.pattern_text import is_digit_string, is_list
from testbed.files.tables import read_grid
from testbed.records.scan_record import HEADER, PATTERNS

GRID_SUFFIXES = (".csv", ".tsv", ".txt")
TEXT_SUFFIXES = (*GRID_SUFFIXES, ".hex", ".dat")


def read_codebook(
    path: Path, surface: Surface, axis: str | None = None, column: str | None = None, phases: bool = False
) -> Codebook:
    """`axis` is "first" or "last": the one that counts an array's patterns, for when its shape leaves that open.

    `column` chooses among a table's columns, or a file's arrays. `phases` is that of `Layout`.
    """
    if axis not in (None, "first", "last"):
        raise InputError(f"--pattern-axis {axis}: choose first or last")
    layout = Layout(surface.shape, len(surface.table), phases)
    try:
        path = path / PATTERNS if (path / HEADER).is_file() else path
        if path.is_dir():
            return _read_grids(path, surface)
        if path.suffix.lower() in TEXT_SUFFIXES:
            return _read_text(path, surface, layout, column)
        try:
            return Codebook(_read_array(path, surface, layout, axis, column), path.name)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None


def _read_text(path: Path, surface: Surface, layout: Layout, wanted: str | None) -> Codebook:
    """One grid, or else a table with a pattern in each row."""
    try:
        return _read_grids(path, surface)
    except InputError as error:
        as_grid = error
    columns = read_columns(path)
    cells = [column.cells[len(column.cells) // 2] for column in columns]
    in_one_cell = any(is_list(cell) or (is_digit_string(cell) and len(cell) > 1) for cell in cells)
    if not (wanted or in_one_cell or len(columns) >= min(surface.shape[1] + 2, len(surface.dead))):
        raise InputError(f"{as_grid}. A list of patterns has a whole pattern in each row")
    try:
        patterns = find_patterns(columns, layout, wanted)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    check_size(len(patterns.states), surface)
    names = next((each for each in columns if each.heading.words in (("name",), ("label",))), None)
    return Codebook(patterns.states, f"{path.name}: {patterns.description}", {"name": [*names.cells]} if names else {})


def _read_grids(path: Path, surface: Surface) -> Codebook:
    files = [path]
    if path.is_dir():
        visible = [file for file in path.iterdir() if not file.name.startswith((".", "~$"))]
        files = _numeric_order([file for file in visible if file.suffix.lower() in GRID_SUFFIXES])
        if not files:
            raise InputError(f"{path} holds no grids; save each pattern as a .csv file, with a state in each cell")
        if others := sorted(file.name for file in set(visible) - set(files)):
            _warn(f"{path}: only {', '.join(GRID_SUFFIXES)} files are read, so not {', '.join(others[:5])}")
    check_size(len(files), surface)
    grids = [read_grid(file, "state", 0, len(surface.table) - 1, surface.shape).ravel() for file in files]
    names = [file.name.encode(errors="replace").decode() for file in files]
    return Codebook(np.array(grids), path.resolve().name, {"name": names})


def _numeric_order(files: list[Path]) -> list[Path]:
    """beam2 comes before beam10, az-7.5 before az-5, and az_m10 before az_p5.

    A hyphen is a minus sign unless every name has one there, as in beam-1 and beam-2. One at the start, or after
    another separator, always is.
    """
    number = r"((?:[-+\N{MINUS SIGN}]|(?<![a-z])(?:minus|neg|plus|pos|[mnp])(?=\d))?\d+(?:[.,]\d+)?)"
    names = {file: re.split(number, file.stem.lower(), flags=re.ASCII) for file in files}

    def value(parts: list[str], index: int) -> float:
        sign = re.match(r"\D*", parts[index])[0]  # type: ignore[index]
        signs = {re.sub(r"[\d.,]", "", each[index]) for each in names.values() if len(each) > index}
        follows_text = parts[index - 1][-1:].isalnum() or (index > 1 and not parts[index - 1])
        is_mark = len(signs) == 1 and (sign != "-" or follows_text) and sign not in ("minus", "neg", "\N{MINUS SIGN}")
        size = float(parts[index].removeprefix(sign).replace(",", "."))
        return size if is_mark or sign in ("", "+", "plus", "pos", "p") else -size

    def key(file: Path) -> tuple[list[str | float], str]:
        parts = names[file]
        return [value(parts, index) if index % 2 else part for index, part in enumerate(parts)], file.name

    return sorted(files, key=key)


def _read_array(path: Path, surface: Surface, layout: Layout, axis: str | None, wanted: str | None) -> np.ndarray:
    advice = ("the array `states`", "A table's name must end in .csv")
    with open_arrays(path, *advice, one_will_do=True) as (variables, is_matlab):
        name = _name_of_states(variables, wanted)
        stored = variables[name]
        check_size(stored.size // len(surface.dead), surface)
        array = load_patterns(stored, name, layout, is_matlab)
        # NumPy's habit is patterns first. MATLAB's is last, but a cell array and our own exports have them first.
        first = not is_matlab or stored.gathered or stored.unusable == TEXT or "format_version" in variables
    if array.ndim > 2 and surface.shape not in (array.shape[-2:], array.shape[:2]):
        array = array.squeeze()  # a cell array of vectors, or an axis for one slot
    grids = _as_grids(array, name, surface.shape, axis, "first" if first else None)
    flat = array.shape[-2:] != surface.shape != array.shape[:2] and stored.unusable != TEXT
    if is_matlab and flat and min(surface.shape) > 1:
        warn_of_matlabs_order(f"{path}")
    check_size(len(grids), surface)
    return checked_states(grids, layout)[0]


def _name_of_states(variables: Mapping[str, Stored], wanted: str | None) -> str:
    if len(variables) == 1 and not wanted:
        return next(iter(variables))
    try:
        name = locate(wanted or "states", variables)
    except InputError:
        raise InputError("it has several variables named states; choose with --pattern-column") from None
    alike = [name for name in variables if parse_heading(0, name).has(PATTERN_WORDS) and variables[name].size > 1]
    if name is None and (wanted or len(alike) != 1):
        raise InputError(
            f"no variable {wanted or 'states'}; the file holds {', '.join(list(variables)[:20]) or 'nothing'}. "
            "Save the patterns under that name, as (patterns, rows, columns), or choose with --pattern-column"
        )
    return name or alike[0]


def _as_grids(array: np.ndarray, name: str, shape: tuple[int, int], axis: str | None, habit: str | None) -> np.ndarray:
    """(P, rows, columns)."""
    forms = (shape, (shape[0] * shape[1],))
    if array.shape in forms:
        return array.reshape(1, *shape)
    orders = {"first": array, "last": np.moveaxis(array, -1, 0)} if array.ndim else {}
    fits = {key: each for key, each in orders.items() if each.shape[1:] in forms and axis in (None, key)}
    if not fits:
        raise InputError(
            f"{name} has shape {array.shape}, and the surface has {shape[0]} rows of {shape[1]}; "
            f"it must be (patterns, {shape[0]}, {shape[1]}), or correct surface.rows and surface.columns"
        )
    if len(fits) > 1 and not habit:
        raise InputError(
            f"{name} has shape {array.shape}, so either its first or its last axis could count the patterns; "
            "add --pattern-axis last for states(:, :, p), or --pattern-axis first for states(p, :, :)"
        )
    return next(iter(fits.values())).reshape(-1, *shape)


def _warn(message: str) -> None:
    logging.getLogger(__name__).warning("warning: %s", message)
