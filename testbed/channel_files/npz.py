"""NumPy's .npz and .npy, never unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from testbed.channel_files.stored import MAX_NUMBERS, TEXT, Stored


@contextmanager
def open_npz(path: Path) -> Iterator[dict[str, Stored]]:
    with zipfile.ZipFile(path) as archive:
        yield {name[:-4]: _array(partial(archive.open, name)) for name in archive.namelist() if name.endswith(".npy")}


@contextmanager
def open_npy(path: Path) -> Iterator[dict[str, Stored]]:
    """Its one array is named after the file."""
    yield {path.stem: _array(lambda: path.open("rb"))}


def _array(open_file: Callable[[], IO[bytes]]) -> Stored:
    def read() -> np.ndarray:
        with open_file() as file:
            return npy.read_array(file, allow_pickle=False)

    with open_file() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Stored(shape, read, "an object array, which could run code when loaded")
    if dtype.kind == "U" and dtype.itemsize * math.prod(shape) <= 4 * MAX_NUMBERS:
        return Stored(shape, read, TEXT)
    return Stored(shape, read, None if dtype.kind in "iufc" else f"an array of {dtype}")
