"""The append-only log of a run, a scan or a comparison: plain, or compressed for a long run.

cycles.jsonl.gz is a chain of gzip members, which any gzip reader takes for one file. Each batch is flushed, so a crash
loses no more than from the plain file. Each member has its own checksum, so damage costs only the member that it hits.
"""

import codecs
import os
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from controller import InputError
from testbed.files.atomic import writing

MAX_LINE_BYTES = 4 * 2**20
SYNC_S = 5.0  # a power cut loses at most this much
MEMBER_BYTES = 2**20  # before compression; longer members would save under 1%
DAMAGED = b"a damaged stretch of the compressed file\n"
"""What is read in place of a member that is lost."""
_MAX_MEMBER_BYTES = MEMBER_BYTES + 2 * MAX_LINE_BYTES
_GZIP, _MEMBER_START = 16 + zlib.MAX_WBITS, b"\x1f\x8b\x08"
_CHUNK_BYTES = 2**16


class LineWriter:
    """Goes on after the file's whole lines. `sync_first` puts on the disk whatever the lines speak of."""

    def __init__(self, path: Path, sync_first: Callable[[], None] = lambda: None) -> None:
        self._path = path
        self._compressed = path.suffix == ".gz"
        self._sync_first = sync_first
        self._synced_s = time.monotonic()
        self._deflater, self._member_bytes = zlib.compressobj(wbits=_GZIP), 0
        with writing(path):
            self._file = path.open("ab")
            if not self._compressed:
                self._file.truncate(sum(map(len, whole_lines(path))))

    def append(self, lines: list[bytes]) -> None:
        with writing(self._path):
            for line in lines:
                if self._member_bytes >= MEMBER_BYTES:
                    self._end_member()
                self._file.write(self._deflater.compress(line) if self._compressed else line)
                self._member_bytes += self._compressed * len(line)
            if self._member_bytes:
                self._file.write(self._deflater.flush(zlib.Z_SYNC_FLUSH))
            self._file.flush()
            if time.monotonic() > self._synced_s + SYNC_S:
                self._sync()

    def close(self) -> None:
        with writing(self._path), self._file:
            self._sync()

    def _sync(self) -> None:
        self._sync_first()
        self._end_member()
        self._file.flush()
        os.fsync(self._file.fileno())
        self._synced_s = time.monotonic()

    def _end_member(self) -> None:
        if self._member_bytes:
            self._file.write(self._deflater.flush())
            self._deflater, self._member_bytes = zlib.compressobj(wbits=_GZIP), 0


def read_lines(path: Path) -> Iterator[bytes]:
    """Each line with its line end, in bounded memory. The last lacks one if the writer had got only that far."""
    with path.open("rb") as file:
        if path.suffix != ".gz":
            while line := file.readline(MAX_LINE_BYTES):
                yield line
            return
        start: int | None = 0
        while start is not None:
            try:
                text, start = _member(file, start)
            except zlib.error:
                text, start = DAMAGED, _next_member(file, (start or 0) + 1)
            yield from text.splitlines(keepends=True)


def whole_lines(path: Path) -> Iterator[bytes]:
    """Those before a crash, which leaves a line with no end, or after a power cut zeros. A missing file has none."""
    for line in read_lines(path) if path.exists() else ():
        if line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # its zeros are no crash
            raise InputError(f"{path} has been saved as UTF-16; save it as UTF-8, as it was written")
        if not line.endswith(b"\n") or b"\0" in line:
            return
        yield line


def _member(file: BinaryIO, start: int) -> tuple[bytes, int | None]:
    """The text of one member, and where the next one starts; None if the file ends first."""
    file.seek(start)
    inflater, text = zlib.decompressobj(_GZIP), bytearray()
    while not inflater.eof and (chunk := file.read(_CHUNK_BYTES)):
        text += inflater.decompress(chunk, _MAX_MEMBER_BYTES)
        if len(text) >= _MAX_MEMBER_BYTES:
            raise zlib.error("the member is longer than any that a run writes")
    return bytes(text), file.tell() - len(inflater.unused_data) if inflater.eof else None


def _next_member(file: BinaryIO, start: int) -> int | None:
    file.seek(start)
    while chunk := file.read(_CHUNK_BYTES):
        if (found := chunk.find(_MEMBER_START)) >= 0:
            return start + found
        start = file.seek(start + max(len(chunk) - len(_MEMBER_START) + 1, 1))
    return None
