"""The patterns that a user gives `scan`: a .npz or .mat file, a grid, or a folder of grids."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.channel_files.arrays import open_arrays
from testbed.channel_files.stored import Stored, locate
from testbed.devices.surface import Surface
from testbed.experiments.scan.codebooks import Codebook, check_size
from testbed.files.tables import read_grid
from testbed.records.scan_record import HEADER, PATTERNS

GRID_SUFFIXES = (".csv", ".tsv", ".txt")
_BOOLEANS = ("an array of bool", "a MATLAB logical array")


def read_codebook(path: Path, surface: Surface, axis: str | None = None) -> Codebook:
    """`axis` is "first" or "last": the one that counts an array's patterns, for when its shape leaves that open."""
    if axis not in (None, "first", "last"):
        raise InputError(f"--pattern-axis {axis}: choose first or last")
    try:
        path = path / PATTERNS if (path / HEADER).is_file() else path
        if path.is_dir() or path.suffix.lower() in GRID_SUFFIXES:
            return _read_grids(path, surface)
        try:
            return Codebook(_read_array(path, surface, axis), path.name)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None


def _read_grids(path: Path, surface: Surface) -> Codebook:
    files = [path]
    if path.is_dir():
        visible = [file for file in path.iterdir() if not file.name.startswith((".", "~$"))]
        files = sorted((file for file in visible if file.suffix.lower() in GRID_SUFFIXES), key=_natural_order)
        if not files:
            raise InputError(f"{path} holds no grids; save each pattern as a .csv file, with a state in each cell")
        if others := sorted(file.name for file in set(visible) - set(files)):
            _warn(f"{path}: only {', '.join(GRID_SUFFIXES)} files are read, so not {', '.join(others[:5])}")
    check_size(len(files), surface)
    grids = [read_grid(file, "state", 0, len(surface.table) - 1, surface.shape).ravel() for file in files]
    names = [file.name.encode(errors="replace").decode() for file in files]
    return Codebook(np.array(grids), path.resolve().name, {"name": names})


def _natural_order(file: Path) -> tuple[list[str | int], str]:
    """beam2 comes before beam10."""
    parts = re.split(r"([0-9]+)", file.stem.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], file.name


def _read_array(path: Path, surface: Surface, axis: str | None) -> np.ndarray:
    with open_arrays(path, "the array `states`", "For CSV grids, name their folder") as (variables, is_matlab):
        name = _name_of_states(variables)
        stored = variables[name]
        stored = replace(stored, unusable=None) if stored.unusable in _BOOLEANS else stored
        check_size(stored.size // len(surface.dead), surface)
        array = stored.load(name)
        # NumPy's habit is patterns first. MATLAB's is last, but a cell array and our own exports have them first.
        habit = "first" if not is_matlab or stored.gathered or "format_version" in variables else None
    grids = _as_grids(array, name, surface.shape, axis, habit)
    if is_matlab and array.shape[-2:] != surface.shape != array.shape[:2] and min(surface.shape) > 1:
        _warn(f"{path}: each pattern is read row by row. MATLAB's grid(:) goes column by column; save grids instead")
    last = len(surface.table) - 1
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; give states, whole numbers from 0 to {last}, not reflections")
    if (wrong := ~np.isin(grids, np.arange(last + 1))).any():
        pattern, row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"pattern {pattern} (from 0) holds {grids[pattern, row, column]:g} in row {row + 1}, column {column + 1}; "
            f"a state is a whole number from 0 to {last}, not a phase or a reflection"
        )
    return grids.reshape(len(grids), -1).astype(np.uint8)


def _name_of_states(variables: Mapping[str, Stored]) -> str:
    try:
        name = next(iter(variables)) if len(variables) == 1 else locate("states", variables)
    except InputError:
        raise InputError("it has several variables named states; save the one to scan in a file of its own") from None
    if name is None:
        raise InputError(
            f"no variable states; the file holds {', '.join(list(variables)[:20]) or 'nothing'}. "
            "Save the patterns under that name, as (patterns, rows, columns)"
        )
    return name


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
