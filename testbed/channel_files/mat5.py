"""MATLAB's .mat, versions 5 to 7. Structs' fields get dotted names, and cells are stacked.

scipy's reader is not used: one wrong byte can crash the process, it overlooks a cut in a variable that was not asked
for, and it loads a struct whole before the size of any field is known.
"""

import math
import os
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from testbed.channel_files.stored import MAX_DRAWS, SPARSE, TEXT, Stored, gather

_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # Unicode
_CELL, _STRUCT, _CHAR, _OPAQUE, _NUMERIC = 1, 2, 4, 17, range(6, 16)
_CLASSES = {_CHAR: TEXT, 5: SPARSE}
_LOGICAL, _COMPLEX = 0x200, 0x800
_MAX_HEADER_BYTES = 2**20
_CHUNK_BYTES = 2**14  # inflates to 16 MB at most


class _Stream:
    """The bytes of one top-level variable, inflated only as far as they are read."""

    def __init__(self, file: BinaryIO, order: str, start: int, end: int, compressed: bool) -> None:
        self.order, self.position = order, 0
        self._reopen: Callable[[], _Stream] = partial(_Stream, file, order, start, end, compressed)
        self._reader: _Stream | None = None
        self._file, self._next, self._end = file, start, end
        self._inflater = zlib.decompressobj() if compressed else None
        self._buffer = bytearray()

    def reader_at(self, position: int) -> "_Stream":
        """A second stream on the same bytes. It is kept, so that reading many cells in order inflates them once."""
        if self._reader is None or self._reader.position > position:
            self._reader = self._reopen()
        self._reader.skip_to(position)
        return self._reader

    def read(self, count: int) -> bytearray:
        while len(self._buffer) < count:
            if self._next >= self._end:
                raise ValueError("a variable ends early")
            self._buffer += self._chunk()
        data = self._buffer[:count]
        del self._buffer[:count]
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("a field overruns its length")
        while self.position < position:
            self.read(min(position - self.position, 2**22))

    def finish(self) -> None:
        """Reaches zlib's checksum."""
        while self._inflater and self._next < self._end:
            self._chunk()
        self.position = sys.maxsize  # nothing more can be read

    def element(self, most_bytes: int = _MAX_HEADER_BYTES) -> np.ndarray:
        """A tagged list of numbers. Four bytes or fewer may share the tag's eight."""
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}2I", tag)
        if kind >> 16:
            kind, data = kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        elif size > most_bytes:
            raise ValueError("a variable is longer than its shape allows")
        else:
            data = self.read(size)
            self.skip_to(self.position + -size % 8)
        if kind not in _TYPES:
            raise ValueError(f"unknown data type {kind}")
        return np.frombuffer(data, self.order + _TYPES[kind])

    def _chunk(self) -> bytes:
        self._file.seek(self._next)
        data = self._file.read(min(_CHUNK_BYTES, self._end - self._next))
        self._next += _CHUNK_BYTES
        return self._inflater.decompress(data) if self._inflater else data


@contextmanager
def open_mat5(path: Path) -> Iterator[dict[str, Stored]]:
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        variables: dict[str, Stored] = {}
        start, length = 128, file.seek(0, os.SEEK_END)
        while start < length:
            file.seek(start)
            kind, size = struct.unpack(f"{order}2I", file.read(8))
            end = start + 8 + size
            if end > length:
                raise ValueError(f"{end - length:,} bytes or more are missing")
            compressed = kind == _COMPRESSED
            variables.update(_variables(_Stream(file, order, start + 8 * compressed, end, compressed)))
            start = end
        yield variables


def _variables(stream: _Stream, name: str = "") -> Iterator[tuple[str, Stored]]:
    """The matrix that starts here, or its fields. A field's name comes from its struct."""
    kind, size = struct.unpack(f"{stream.order}2I", stream.read(8))
    if kind != _MATRIX:
        raise ValueError("a variable does not start where it should")
    end, nested = stream.position + size, bool(name)
    flags = int(stream.element()[0]) if size else _NUMERIC[0]
    kind = flags & 0xFF
    shape = tuple(map(int, stream.element())) if size and kind != _OPAQUE else (0,)
    own_name = _text(stream.element()) if size else ""
    name = name or own_name
    if min(shape) < 0:
        raise ValueError(f"{name} has a negative length")
    if kind in (_CELL, _STRUCT) and name:
        count, paths = math.prod(shape), [name]
        if kind == _STRUCT:
            width, names = int(stream.element()[0]), stream.element()
            paths = [f"{name}.{_text(names[start : start + width])}" for start in range(0, len(names), width)]
        elements = [
            dict(variable for path in paths for variable in _variables(stream, path))
            for _ in range(count if count <= MAX_DRAWS else 0)
        ]
        yield from gather(name, count, elements.__getitem__).items()
        if not nested:
            stream.finish()
    elif name:  # MATLAB keeps its objects' contents in a variable with no name
        unusable = None if kind in _NUMERIC else _CLASSES.get(kind, "a MATLAB object")
        read = partial(_read, stream, stream.position, shape, flags, nested)
        yield name, Stored(shape, read, "a MATLAB logical array" if flags & _LOGICAL else unusable)
    if nested:
        stream.skip_to(end)


def _read(variable: _Stream, position: int, shape: tuple[int, ...], flags: int, nested: bool) -> np.ndarray:
    stream, most_bytes = variable.reader_at(position), 8 * math.prod(shape)
    array = stream.element(most_bytes)
    if flags & 0xFF == _CHAR:
        return array.astype("u4").view("U1")
    if flags & _COMPLEX:
        array = array.astype(complex)
        array.imag = stream.element(most_bytes).reshape(array.shape)
    if not nested:  # a container's checksum was reached when it was listed
        stream.finish()
    return array.reshape(shape, order="F")


def _text(element: np.ndarray) -> str:
    return element.tobytes().partition(b"\0")[0].decode(errors="replace")
