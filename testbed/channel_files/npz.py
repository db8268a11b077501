"""NumPy's .npz, never unpickled."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from testbed.channel_files.stored import TEXT, Stored


@contextmanager
def open_npz(path: Path) -> Iterator[dict[str, Stored]]:
    with zipfile.ZipFile(path) as archive:
        yield {name[:-4]: _member(archive, name) for name in archive.namelist() if name.endswith(".npy")}


def _member(archive: zipfile.ZipFile, name: str) -> Stored:
    def read() -> np.ndarray:
        with archive.open(name) as file:
            return npy.read_array(file, allow_pickle=False)

    with archive.open(name) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Stored(shape, read, "an object array, which could run code when loaded")
    if dtype.kind == "U" and dtype.itemsize < 2**10:
        return Stored(shape, read, TEXT)
    return Stored(shape, read, None if dtype.kind in "iufc" else f"an array of {dtype}")
