"""The process that writes a record: `RunWriter` pickles cycles to its standard input.

It prints `ready` once the files are open, or why it gave up. A cycle's line is written after its estimates and its
samples, so whatever cycles.jsonl lists is there in full, wherever a crash falls.
"""

import json
import os
import pickle
import queue
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from testbed.records import layout
from testbed.records.entry import Entry
from testbed.records.estimates import EstimateWriter
from testbed.records.iq import IqWriter
from testbed.records.lines import LineWriter
from testbed.records.reader import RECORD
from testbed.support.children import become_child

BATCH_S = 0.2
BATCH_CYCLES = 32


def record(directory: Path, to_parent: IO[bytes]) -> None:
    header = RECORD.read_header(directory)
    with _naming(directory / layout.CHANNELS, to_parent):
        estimates = EstimateWriter(directory / layout.CHANNELS, header)
    with _naming(directory / layout.IQ, to_parent):
        iq = IqWriter(directory / layout.IQ, header) if header.iq else None
    lines_path = directory / (layout.COMPRESSED_LINES if header.channels_every else layout.LINES)
    with _naming(lines_path, to_parent):
        lines = LineWriter(lines_path, estimates.sync)
        to_parent.write(b"ready\n")
        to_parent.flush()
        for batch in _batches():
            with _naming(directory / layout.CHANNELS, to_parent):
                estimates.append(batch)
            if iq:
                with _naming(directory / layout.IQ, to_parent):
                    iq.append(batch)
            lines.append([(json.dumps(cycle.line) + "\n").encode() for cycle in batch])
        lines.close()
    with _naming(directory, to_parent):
        estimates.close()
        if iq:
            iq.close()


def _batches() -> Iterator[list[Entry]]:
    """The cycles that arrive within BATCH_S of each other: a flush costs far more than a cycle does."""
    arrived: queue.Queue[Entry | None] = queue.Queue(BATCH_CYCLES)

    def receive() -> None:
        try:
            with suppress(EOFError, pickle.UnpicklingError):  # the run ended, perhaps in the middle of a cycle
                while True:
                    arrived.put(pickle.load(sys.stdin.buffer))
        finally:
            arrived.put(None)

    threading.Thread(target=receive, daemon=True).start()
    while first := arrived.get():
        batch, due_s = [first], time.monotonic() + BATCH_S
        with suppress(queue.Empty):
            while len(batch) < BATCH_CYCLES:
                cycle = arrived.get(timeout=max(due_s - time.monotonic(), 0))
                if cycle is None:
                    yield batch
                    return
                batch.append(cycle)
        yield batch


@contextmanager
def _naming(path: Path, to_parent: IO[bytes]) -> Iterator[None]:
    """If writing fails, tells the run what and why, and ends. HDF5 buries the system's error in a page of its own."""
    try:
        yield
    except Exception as error:
        number = re.search(r"errno ?=? (\d+)", str(error), re.IGNORECASE)
        reason = os.strerror(int(number[1])) if number else getattr(error, "strerror", None) or repr(error)
        with suppress(OSError), to_parent:
            to_parent.write(f"{path.name}: {reason}\n".encode(errors="replace"))
        os._exit(1)  # HDF5 would try the failed write again on the way out


if __name__ == "__main__":
    record(Path(sys.argv[1]), become_child())
