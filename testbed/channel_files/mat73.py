"""MATLAB's .mat, version 7.3, which is HDF5. Structs' fields get dotted names, and cells are stacked."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from testbed.channel_files.stored import MAX_DRAWS, SPARSE, TEXT, Stored, gather

_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


@contextmanager
def open_mat73(path: Path) -> Iterator[dict[str, Stored]]:
    with h5py.File(path, "r") as file:
        yield _fields(file, "")


def _fields(group: h5py.Group, prefix: str) -> dict[str, Stored]:
    """Links are not followed, and #refs# holds only what cells point to."""
    names = [name for name in group if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {path: stored for name in names for path, stored in _variables(group[name], prefix + name).items()}


def _variables(node: h5py.HLObject, name: str) -> dict[str, Stored]:
    if "MATLAB_sparse" in node.attrs:
        return {name: Stored((0,), partial(np.empty, 0), SPARSE)}
    if isinstance(node, h5py.Group):
        return _fields(node, f"{name}.")
    if node.id.get_type() == h5py.h5t.STD_REF_OBJ and not (node.external or node.is_virtual):
        # A cell array, or one field of a struct array. Reversed axes put the elements in MATLAB's own order.
        file, references = node.file, np.ravel(node[()]) if node.size <= MAX_DRAWS else ()
        return gather(name, node.size, lambda index: _variables(file[references[index]], name))
    return {name: _dataset(node)}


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
        unusable = "damaged, or of a type that MATLAB does not write"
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
