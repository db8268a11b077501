"""MATLAB's .mat, up to version 7 through scipy and version 7.3 through h5py. Structs' fields get dotted names."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io, sparse

from testbed.channel_files.stored import TEXT, Stored

_MAX_STRUCTS = 10**4
_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


@contextmanager
def open_mat(path: Path, wanted: set[str]) -> Iterator[dict[str, Stored]]:
    """Structs must be loaded whole to be searched, so they are left shut if all of `wanted` lie outside them."""

    def read(name: str) -> np.ndarray:
        return io.loadmat(file, variable_names=[name])[name]

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", io.matlab.MatReadWarning)
        listed = io.whosmat(file)
        shut = wanted <= {name for name, _, _ in listed}
        variables = {}
        for name, shape, kind in listed:
            if kind == "struct" and not shut and math.prod(shape) <= _MAX_STRUCTS:
                variables.update(_fields(name, read(name)))
            else:
                variables[name] = Stored(shape, partial(read, name), _unusable(kind))
        yield variables


def _fields(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if sparse.issparse(value):
        yield name, Stored(value.shape, value.toarray, _unusable("sparse"))
    elif not value.dtype.names:
        kind = "double" if value.dtype.kind in "iufc" else "char" if value.dtype.kind == "U" else "cell"
        yield name, Stored(value.shape, lambda: value, _unusable(kind))
    else:
        for field in value.dtype.names:
            if value.size == 1:
                yield from _fields(f"{name}.{field}", value[field].item())
            else:
                yield f"{name}.{field}", Stored(value.shape, lambda: value, "a field of a struct array")


@contextmanager
def open_hdf5(path: Path) -> Iterator[dict[str, Stored]]:
    variables = {}

    def note(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            variables[name.replace("/", ".")] = _dataset(node)

    with h5py.File(path, "r") as file:
        file.visititems(note)
        yield variables


def _dataset(node: h5py.Dataset) -> Stored:
    def read() -> np.ndarray:
        array = np.asarray(node[()])
        if unusable == TEXT:
            return array.astype("u4").view("U1")
        return (array["real"] + 1j * array["imag"] if array.dtype.names else array).T  # MATLAB's axes are reversed

    kind = node.attrs.get("MATLAB_class", "double")
    unusable = _unusable(kind.decode() if isinstance(kind, bytes) else kind)
    parts = [node.dtype[part] for part in ("real", "imag")] if node.dtype.names == ("real", "imag") else [node.dtype]
    if any(part.kind not in "iufc" for part in parts):
        unusable = unusable or "a field of a struct array, or another kind of object"
    if node.external or node.is_virtual:
        unusable = "a link to another file"
    empty = node.shape is None or node.attrs.get("MATLAB_empty")
    return Stored((0,) if empty else node.shape[::-1], read, unusable)


def _unusable(kind: str) -> str | None:
    return None if kind in _NUMERIC else TEXT if kind == "char" else f"a MATLAB {kind} array"
