"""Recording a run without ever making the loop wait."""

import os
import pickle
import platform
import queue
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Self

from controller import InputError
from testbed.files.atomic import replace_text
from testbed.records import layout
from testbed.records.cycle import Cycle
from testbed.records.entry import Entry
from testbed.records.schema import Header, bench_values, describe_run
from testbed.records.space import DiskNearlyFull, Growth, room_bytes
from testbed.support.children import start_child

if TYPE_CHECKING:
    from testbed.bench.file import Bench

MAX_BACKLOG_BYTES = 256 * 2**20
_PACKAGES = (
    *("ris-testbed", "numpy", "scipy", "numba", "cvxpy", "scs", "onnxruntime", "h5py"),
    *("pyadi-iio", "pylibiio", "pyvisa", "pyserial", "pyzmq"),
)
_NAMES = (layout.HEADER, layout.CHANNELS, layout.IQ, layout.REPORT, layout.LINES, layout.COMPRESSED_LINES)
_NO_START = "the writing process did not start; if a library failed to load, try `pip install --upgrade h5py numpy`"


class RunWriter:
    """A context manager that records each cycle given to `write` in `directory`, which must not hold a run.

    Another process does the writing (`writer_process`), because h5py keeps the GIL while it waits for the disk.
    A run that fails before its first cycle leaves nothing, so that the same command can be tried again.
    With `channels_every`, the lines are compressed, and the arrays are kept for one cycle in that many.
    `notify` is told the size of an hour.
    """

    def __init__(
        self,
        directory: str | Path,
        bench: "Bench",
        seed: int,
        iq: bool = False,
        channels_every: int | None = None,
        notify: Callable[[str], None] = lambda message: None,
        charge_host: bool = True,
    ) -> None:
        self.directory = Path(directory)
        self._header = Header(
            format=layout.FORMAT,
            version=layout.VERSION if channels_every or bench.topology != "relay" else layout.PLAIN_VERSION,
            run=describe_run(bench, self.directory.resolve().name, charge_host),
            seed=seed,
            iq=iq,
            channels_every=channels_every,
            versions=installed_versions(),
            bench=bench_values(bench),
        )
        self._backlog: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._queued_bytes = self._sent_bytes = 0  # each has one thread that changes it
        self._growth, self._notify = Growth(self.directory, self._header), notify
        self._due_cycle, self._nearly_full = 0, False

    def __enter__(self) -> Self:
        self._claim()
        try:
            self._start()
        except BaseException:
            self._remove()
            raise
        return self

    def write(self, cycle: Cycle | Entry) -> None:
        """Copies the cycle and returns. Raises OSError if an earlier cycle was not stored, or to spare the disk."""
        if self._process.poll() is not None:
            raise self._failure()
        if self._queued_bytes - self._sent_bytes > MAX_BACKLOG_BYTES:
            raise OSError(
                f"the disk under {self.directory} has fallen {MAX_BACKLOG_BYTES // 2**20} MB behind the run; "
                "record on a faster, local disk, or without --iq"
            )
        if self._nearly_full:
            raise DiskNearlyFull(
                f"the run was stopped because the disk under {self.directory} is nearly full; its record is complete"
            )
        entry = Entry(cycle.line, cycle.solver_input, cycle.captures if self._header.iq else [])
        if notice := self._growth.add(entry):
            self._notify(notice)
        message = pickle.dumps(entry if self._keeps_arrays(entry) else Entry(entry.line), protocol=5)
        self._queued_bytes += len(message)
        self._backlog.put(message)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._backlog.put(b"")
        self._feeder.join()
        with self._process:
            failure = self._failure() if self._process.wait() else None
        if kind and not self._queued_bytes:
            self._remove()
        if failure and kind in (None, KeyboardInterrupt):
            raise failure

    def _keeps_arrays(self, entry: Entry) -> bool:
        """Cycles 0, N, 2N and so on; where one has no estimate, the next that has."""
        every, number = self._header.channels_every, entry.line["cycle"]
        if not every:
            return True
        if keeps := number >= self._due_cycle and entry.solver_input is not None:
            self._due_cycle = (number // every + 1) * every
        return keeps

    def _claim(self) -> None:
        taken = [name for name in _NAMES if os.path.lexists(self.directory / name)]
        if taken:
            raise InputError(
                f"{self.directory} already holds {taken[0]}; a run is never overwritten, so choose another"
            )
        self._made_directory = not os.path.lexists(self.directory)
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            (self.directory / layout.HEADER).touch(exist_ok=False)  # of two runs that start together, one wins
        except OSError as error:
            raise InputError(f"cannot record in {self.directory}: {error.strerror}; choose another folder") from None

    def _start(self) -> None:
        if room_bytes(self.directory) <= 0:
            raise OSError(f"cannot record in {self.directory}: its disk is nearly full; free some space")
        unused = {"run": {"relay", "matching"}} if self._header.run.topology != "relay" else None
        replace_text(self.directory / layout.HEADER, self._header.model_dump_json(indent=2, exclude=unused) + "\n")
        self._process = start_child("testbed.records.writer_process", self.directory)
        assert self._process.stdout
        try:
            if (said := self._process.stdout.readline().strip()) != b"ready":
                raise self._failure(said) if said else OSError(f"cannot record in {self.directory}: {_NO_START}")
        except BaseException:
            with self._process:
                self._process.kill()
            raise
        self._feeder = threading.Thread(target=self._feed, args=(self._process.stdin,), daemon=True)
        self._feeder.start()

    def _feed(self, pipe: IO[bytes]) -> None:
        with suppress(OSError), pipe:  # `write` reports why the process went
            while message := self._backlog.get():
                pipe.write(message)
                pipe.flush()
                self._sent_bytes += len(message)
                with suppress(OSError):  # asked here, since a slow disk must not hold up the loop
                    self._nearly_full |= room_bytes(self.directory) <= self._queued_bytes - self._sent_bytes

    def _failure(self, said: bytes = b"") -> OSError:
        assert self._process.stdout
        reason = (said + self._process.stdout.read()).decode(errors="replace").strip()
        return OSError(
            f"cannot go on recording in {self.directory}: {reason or 'the writing process was stopped'}. "
            "What was written until then can be opened; free some space, or choose another folder"
        )

    def _remove(self) -> None:
        shutil.rmtree(self.directory / layout.IQ, ignore_errors=True)
        with suppress(OSError):
            for name in _NAMES:
                (self.directory / name).unlink(missing_ok=True)
            if self._made_directory:
                self.directory.rmdir()


def installed_versions() -> dict[str, str]:
    from importlib import metadata

    found = {"python": platform.python_version(), "platform": f"{platform.system()} {platform.machine()}"}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
