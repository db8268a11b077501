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
from contextlib import suppress
from pathlib import Path
from typing import IO

from testbed.records import layout
from testbed.records.entry import Entry
from testbed.records.estimates import EstimateWriter
from testbed.records.iq import IqWriter
from testbed.records.lines import LineWriter
from testbed.records.reader import read_header
from testbed.support.children import become_child

BATCH_S = 0.2
BATCH_CYCLES = 32
SYNC_S = 5.0


def record(directory: Path, to_run: IO[bytes]) -> None:
    header = read_header(directory)
    estimates = EstimateWriter(directory / layout.CHANNELS, header)
    iq = IqWriter(directory / layout.IQ, header) if header.iq else None
    lines = LineWriter(directory / (layout.COMPRESSED_LINES if header.channels_every else layout.LINES))
    _tell(to_run, "ready")
    synced_s = time.monotonic()
    for batch in _batches():
        estimates.append(batch)
        if iq:
            iq.append(batch)
        lines.append([(json.dumps(cycle.line) + "\n").encode() for cycle in batch])
        if time.monotonic() > synced_s + SYNC_S:  # against a power cut
            estimates.sync()
            lines.sync()
            synced_s = time.monotonic()
    lines.close()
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


def _reason(error: Exception) -> str:
    """HDF5 buries the system's error in a page of its own."""
    number = re.search(r"errno ?=? (\d+)", str(error), re.IGNORECASE)
    return os.strerror(int(number[1])) if number else f"{type(error).__name__}: {error}"


def _tell(to_run: IO[bytes], text: str) -> None:
    to_run.write(f"{text}\n".encode(errors="replace"))
    to_run.flush()


def _main(directory: Path) -> None:
    to_run = become_child()
    try:
        record(directory, to_run)
    except Exception as error:
        with suppress(OSError):
            _tell(to_run, _reason(error))
        os._exit(1)  # HDF5 would try the failed write again on the way out


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
