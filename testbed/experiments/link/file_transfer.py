"""A file as the link's traffic."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from controller import InputError
from testbed.experiments.link.traffic import Counts
from testbed.files.atomic import replacing


class Unfinished(Exception):
    """Leaves `replacing` without putting the file in its place."""


class FileTransfer:
    """Use `open_transfer`."""

    must_arrive = True
    is_live = False

    def __init__(self, source: BinaryIO, sink: BinaryIO, sink_name: Path) -> None:
        self._source, self._sink, self._sink_name = source, sink, sink_name
        self._sent, self._received = hashlib.sha256(), hashlib.sha256()
        self.size_bytes = os.fstat(source.fileno()).st_size
        self.arrived_bytes = 0
        self._taken_bytes = 0

    def take(self, most: int) -> bytes:
        wanted = min(most, self.size_bytes - self._taken_bytes)
        data = self._source.read(wanted)
        if len(data) < wanted:
            raise InputError(f"{self._source.name} became shorter while it was being sent; send it again")
        self._sent.update(data)
        self._taken_bytes += len(data)
        return data

    def deliver(self, data: bytes, waited_s: float, counts: Counts) -> None:
        try:
            self._sink.write(data)
            self._sink.flush()
        except OSError as error:  # to the loop, an OSError would be a device that may come back
            raise InputError(f"cannot write {self._sink_name}: {error.strerror}; make room, or name another") from None
        self._received.update(data)
        self.arrived_bytes += len(data)
        counts.delivered_bits += 8 * len(data)
        if data:
            counts.latencies_s.append(waited_s)

    @property
    def finished(self) -> bool:
        return self.arrived_bytes == self.size_bytes

    @property
    def is_identical(self) -> bool:
        return self.finished and self._sent.digest() == self._received.digest()


@contextmanager
def open_transfer(send: Path, receive: Path) -> Iterator[FileTransfer]:
    """The file gets its final name when the block is left, and only if all of it arrived with the same SHA-256."""
    if not send.is_file():
        raise InputError(f"--send: {send} is {'not a file' if send.exists() else 'missing'}; name the file to carry")
    if receive.exists() and not receive.is_file():
        raise InputError(f"--receive: {receive} is not a file; give the name that the file shall have")
    if receive.exists() and receive.samefile(send):
        raise InputError(f"--send and --receive are both {send}; give the arriving file another name")
    try:
        with replacing(receive) as partial, ExitStack() as files:
            source = files.enter_context(_opened(send, "rb", f"--send: cannot read {send}"))
            sink = files.enter_context(_opened(partial, "wb", f"--receive: cannot write {receive}"))
            transfer = FileTransfer(source, sink, receive)
            yield transfer
            if not transfer.finished:
                raise Unfinished
            if not transfer.is_identical:
                raise OSError(f"{receive} arrived damaged, and was not kept; send it again")
            os.fsync(sink.fileno())
    except Unfinished:
        pass


def _opened(path: Path, mode: str, failure: str) -> BinaryIO:
    try:
        return path.open(mode)  # type: ignore[return-value]
    except OSError as error:
        raise InputError(f"{failure}: {error.strerror}; check its folder and permissions") from None
