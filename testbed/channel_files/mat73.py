"""MATLAB's .mat, version 7.3, which is HDF5. Structs' fields get dotted names."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from testbed.channel_files.stored import STRUCT_ARRAY, TEXT, Stored

_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


@contextmanager
def open_mat73(path: Path) -> Iterator[dict[str, Stored]]:
    variables = {}

    def note(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            variables[name.replace("/", ".")] = _dataset(node)

    with h5py.File(path, "r") as file:
        file.visititems(note)
        yield variables


def _dataset(node: h5py.Dataset) -> Stored:
    def read() -> np.ndarray:
        array = np.asarray(node[()] if _is_plain(node) else ())
        if unusable == TEXT:
            return array.astype("u4").view("U1")
        if array.dtype.names:
            array = array.astype([("real", float), ("imag", float)]).view(complex)
        return array.T  # MATLAB's axes are reversed

    kind = node.attrs.get("MATLAB_class", "double")
    unusable = _unusable(kind.decode() if isinstance(kind, bytes) else kind)
    if not unusable and not _is_plain(node):
        unusable = STRUCT_ARRAY if node.dtype.hasobject else "damaged, or of a type that MATLAB does not write"
    if node.external or node.is_virtual:
        unusable = "a link to another file"
    empty = node.shape is None or node.attrs.get("MATLAB_empty")
    return Stored((0,) if empty else node.shape[::-1], read, unusable)


def _is_plain(node: h5py.Dataset) -> bool:
    """Whether HDF5 can read it without converting, which on a damaged type can crash the process."""
    parts = [node.dtype[part] for part in node.dtype.names] if node.dtype.names == ("real", "imag") else [node.dtype]
    return all(part.kind in "iufc" for part in parts) and node.id.get_type() == h5py.h5t.py_create(node.dtype)


def _unusable(kind: str) -> str | None:
    return None if kind in _NUMERIC else TEXT if kind == "char" else f"a MATLAB {kind} array"
