"""One process at a time for each radio and board of this computer.

A lock is the operating system's own lock on a file, so it ends with its process, however that ends. A note beside it
says who holds it. This module imports little, because every watchdog loads it.
"""

import getpass
import hashlib
import json
import os
import re
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

DYING_S = 0.2  # a process that has just been killed may hold its locks for a moment longer
PASSING_S = 10.0  # outlasts an attempt to mute a radio that does not answer
IIOD_PORT = 30431


class Holder(NamedTuple):
    pid: int
    user: str
    command: str
    since: str
    device: str
    """What it holds the lock as, such as "the relay radio at ip:192.168.4.1"."""
    passing: bool
    """It is only muting the device, and is worth waiting for."""


class InUse(OSError):
    """Another process holds the device, or this one does under another name."""

    def __init__(self, device: str, holder: Holder | None) -> None:
        if holder is None:
            problem = "is in use by another process of this computer; stop that first"
        elif holder.pid != os.getpid():
            problem = (
                f"is in use by process {holder.pid} (`{holder.command}`, user {holder.user}, since {holder.since}); "
                "stop that first"
            )
        else:
            problem = f"is already open in this process, {holder.pid}, as {holder.device}; each must be its own device"
        super().__init__(f"{device} {problem}")
        self.holder = holder


class Claim:
    """The locks of one device: one for its address, and later one for its serial number."""

    def __init__(self, device: str, passing: bool = False) -> None:
        self.device, self._passing = device, passing
        self._locks: dict[str, FileLock] = {}

    @property
    def keys(self) -> list[str]:
        return list(self._locks)

    def hold(self, key: str) -> None:
        """Raises InUse."""
        if key in self._locks:
            return
        path, give_up_s = _path(key), time.monotonic() + PASSING_S
        lock = FileLock(path, timeout=DYING_S, mode=0o666, thread_local=False)
        while not lock.is_locked:
            try:
                lock.acquire(poll_interval=0.02)
            except Timeout:
                holder = _read_note(path)
                if not (holder and holder.passing and time.monotonic() < give_up_s):
                    raise InUse(self.device, holder) from None
            except OSError as error:
                raise OSError(f"cannot lock {self.device}: {error}; let every user write in {path.parent}") from None
        self._locks[key] = lock
        since = time.strftime("%Y-%m-%d %H:%M:%S")
        _write_note(path, Holder(os.getpid(), _user(), _command(), since, self.device, self._passing))

    def close(self) -> None:
        while self._locks:
            _, lock = self._locks.popitem()
            with suppress(OSError):
                Path(lock.lock_file).with_suffix(".json").unlink()
            lock.release(force=True)


def address_key(uri: str) -> str:
    """One spelling of an address. Names are not looked up: a radio with two is caught by its serial number."""
    key = re.sub(r"(?<=[:/])localhost\b(?![.-])", "127.0.0.1", uri.strip().lower())
    return key.removesuffix(f":{IIOD_PORT}") if key.startswith("ip:") else key


def port_key(port: str, board: str) -> str:
    """A name in /dev/serial/by-id and the device that it points to are one port."""
    if "://" in port:
        return address_key(port.partition("?")[0])
    if match := re.fullmatch(r"(?:\\\\\.\\)?(com\d+)", port, re.IGNORECASE):
        return match[1].upper()
    return os.path.realpath(port) if os.path.exists(port) else f"{board} {port}"


def _path(key: str) -> Path:
    """In a folder that every user shares; the usual temporary one is each user's own on macOS and Windows."""
    shared = os.environ.get("PROGRAMDATA", "") if sys.platform == "win32" else "/tmp"
    folder = Path(shared if os.access(shared, os.W_OK) else tempfile.gettempdir()) / "ris-testbed-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)
    return folder / f"{hashlib.sha256(os.fsencode(key)).hexdigest()[:24]}.lock"


def _write_note(lock: Path, holder: Holder) -> None:
    """The lock holds without it. A new file each time, because the last may be another user's."""
    note = lock.with_suffix(".json")
    with suppress(OSError):
        note.unlink(missing_ok=True)
        with note.open("x", encoding="ascii") as file:
            json.dump(holder._asdict(), file)


def _read_note(lock: Path) -> Holder | None:
    try:
        note = json.loads(lock.with_suffix(".json").read_bytes())
        return Holder(*(note[name] for name in Holder._fields))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _user() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError, ImportError):  # a container's user may have no name
        return "unknown"


def _command() -> str:
    program, *arguments = sys.orig_argv or ["python"]
    return " ".join(" ".join([Path(program).name, *arguments]).split())[:200]
