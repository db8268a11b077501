"""A scan's record: a folder that survives any interruption. docs/experiments.md gives the format."""

import hashlib
import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from filelock import FileLock, Timeout
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from controller import InputError
from testbed.files.atomic import replacing
from testbed.files.text import read_text
from testbed.records.lines import read_lines
from testbed.records.schema import Run, bench_values, describe_run, first_fault

if TYPE_CHECKING:
    from testbed.bench.file import Bench

FORMAT, VERSION = "ris-testbed scan", 2  # version 2 adds positions, and a scan without them is still written as 1
HEADER, PATTERNS, LINES, LOCK = "scan.json", "patterns.npz", "scan.jsonl", ".lock"
EXPORTS = ("scan.npz", "scan.mat", "scan.csv")
SYNC_S = 2.0  # a power cut loses at most this much, which is then measured again
# A resumed scan may differ in these: a device that was plugged in again may have a new address.
_MAY_CHANGE = ("name", "solver", "loop", "uri", "port", "key_file", "usb_rate_hz")
_FILE_KEYS = ("calibration", "wiring_map", "channels")

Position = dict[str, int | FiniteFloat | str | None]
"""A row of the user's positions, by its headings."""


class ScanHeader(BaseModel):
    """scan.json."""

    format: str = FORMAT
    version: int = VERSION
    run: Run
    seed: int
    codebook: str
    patterns: int = Field(ge=1)
    patterns_sha256: str
    links: list[str] = Field(min_length=1)
    reference: int
    bench: dict[str, Any]
    positions: list[Position] | None = Field(None, min_length=1)
    """The whole list of patterns is measured at each."""
    files_sha256: dict[str, str] = Field(default_factory=dict)
    """By the bench's key, a digest of what the file that it names holds."""


class ScanLine(BaseModel):
    """A line of scan.jsonl."""

    pattern: int
    """From 0, at each position."""
    stop: int | None = None
    """The row of the positions, from 0."""
    position: Position | None = None
    reference: bool = False
    """Whether this is a repeat that only shows drift."""
    part: int = 0
    """How often the scan had been resumed."""
    time_s: float
    times: Literal["measured", "modelled"]
    name: str | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    snr_db: dict[str, list[FiniteFloat]]
    measured_by: dict[str, str]
    clipped: bool = False
    jammed: bool = False
    doubtful: bool = False
    """Whether a check says that the SNRs may be wrong, for a cause that has no flag of its own."""

    @property
    def trusted(self) -> bool:
        return not (self.clipped or self.jammed or self.doubtful)

    def mean_snr_db(self, link: str) -> float:
        """Of the power, over the subcarriers."""
        return float(10 * np.log10(np.mean(10 ** (np.array(self.snr_db[link]) / 10))))

    @property
    def text(self) -> str:
        return self.model_dump_json(exclude_none=True)


@dataclass(frozen=True)
class ScanRecord:
    folder: Path
    header: ScanHeader

    def states(self) -> np.ndarray:
        """(P, M) of the whole codebook, measured or not."""
        path = self.folder / PATTERNS
        with suppress(Exception), path.open("rb") as file:  # a damaged archive raises a dozen kinds
            states = np.load(file, allow_pickle=False)["states"].reshape(self.header.patterns, self.header.run.elements)
            if _digest(states) == self.header.patterns_sha256:
                return states
        raise InputError(f"{path} is missing, damaged or changed; repeat the scan's command, which writes it again")

    def lines(self) -> Iterator[ScanLine]:
        """In the order of measuring. A last line that a crash cut short is left out."""
        return (line for line, _ in self.sized_lines())

    def sized_lines(self) -> Iterator[tuple[ScanLine, int]]:
        """Each with the file's length up to its end."""
        path, due, length = self.folder / LINES, 0, 0
        sizes = dict.fromkeys(self.header.links, self.header.run.subcarriers)
        for number, text in enumerate(read_lines(path) if path.exists() else (), 1):
            length += len(text)
            if not text.endswith(b"\n") or b"\0" in text:  # a power cut leaves zeros in what was not yet synced
                return
            if not text.strip():
                continue
            try:
                line = ScanLine.model_validate_json(text.removeprefix(b"\xef\xbb\xbf"))
            except ValidationError as error:
                fault = first_fault(error)
            else:
                if self._is_in_place(line, due) and {link: len(snr) for link, snr in line.snr_db.items()} == sizes:
                    due += not line.reference
                    yield line, length
                    continue
                fault = f"it is not pattern {due % self.header.patterns} of this scan"
            raise InputError(
                f"{path}, line {number}: {fault}; delete the lines from there on, and repeat the scan's command"
            )

    def _is_in_place(self, line: ScanLine, done: int) -> bool:
        """Whether it can follow so many patterns. A position's last reference comes after its last pattern."""
        count, positions = self.header.patterns, self.header.positions
        stop = line.stop or 0
        if (line.stop is None) != (positions is None) or not 0 <= stop < len(positions or [None]):
            return False
        measured = done - stop * count
        return 0 <= measured <= count if line.reference else 0 <= line.pattern == measured < count


def scan_folder(path: Path) -> Path | None:
    """The record that `path` is, or is a file of."""
    folder = path.parent if path.name in (HEADER, LINES, *EXPORTS) else path
    return folder if os.path.isfile(folder / HEADER) else None


def open_scan(folder: Path) -> ScanRecord:
    path = folder / HEADER
    try:
        values = json.loads(read_text(path))
        if not isinstance(values, dict) or values.get("format") != FORMAT:
            raise InputError(f"{path} is not a scan's header; name another folder")
        if isinstance(version := values.get("version"), int) and version > VERSION:
            raise InputError(f"{path} has format version {version} and this release reads up to {VERSION}; upgrade it")
        return ScanRecord(folder, ScanHeader.model_validate(values))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        fault = first_fault(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{path} is damaged ({fault}); copy the record again") from None


def describe_scan(
    bench: "Bench",
    seed: int,
    states: np.ndarray,
    codebook: str,
    links: Sequence[str],
    reference: int,
    positions: Sequence[Position] = (),
) -> ScanHeader:
    return ScanHeader(
        version=VERSION if positions else 1,
        run=describe_run(bench),
        seed=seed,
        codebook=codebook.encode(errors="replace").decode(),
        patterns=len(states),
        patterns_sha256=_digest(states),
        links=list(links),
        reference=reference,
        bench=bench_values(bench),
        positions=list(positions) or None,
        files_sha256=_file_digests(bench),
    )


class ScanWriter:
    """A context manager that starts a record in `folder`, or goes on with the one there if it is of the same scan.

    Go through `earlier` before the first `write`.
    """

    def __init__(self, folder: Path, header: ScanHeader, states: np.ndarray) -> None:
        self._folder, self._header, self._states = folder, header, states
        self._synced_s = time.monotonic()

    def __enter__(self) -> Self:
        folder, run = self._folder, self._header.run
        with ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(folder / LOCK, timeout=0))
                self._claim()
                with replacing(folder / PATTERNS) as partial, partial.open("wb") as file:
                    np.savez_compressed(file, states=self._states.reshape(-1, run.rows, run.columns))
                self._file = stack.enter_context((folder / LINES).open("ab"))
            except Timeout:
                raise InputError(f"another scan is writing to {folder}; wait for it, or name another folder") from None
            except OSError as error:
                raise InputError(f"--out {folder}: {error.strerror}; name a folder that you can write to") from None
            stack.callback(lambda: os.fsync(self._file.fileno()))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @property
    def age_s(self) -> float:
        """Since the scan was first started, by the calendar."""
        return (datetime.now(UTC) - datetime.fromisoformat(self._header.run.started)).total_seconds()

    def earlier(self) -> Iterator[ScanLine]:
        """The lines that the record holds. Whatever a crash left after them is then cut off."""
        length = 0
        for line, length in ScanRecord(self._folder, self._header).sized_lines():  # noqa: B007
            yield line
        self._file.truncate(length)

    def write(self, line: ScanLine) -> None:
        self._file.write(line.text.encode() + b"\n")
        self._file.flush()
        if time.monotonic() > self._synced_s + SYNC_S:
            os.fsync(self._file.fileno())
            self._synced_s = time.monotonic()

    def _claim(self) -> None:
        """A record with no measurement in it is replaced, so that a command that failed can be corrected."""
        folder = self._folder
        if (folder / HEADER).exists():
            record = open_scan(folder)
            if next(record.lines(), None):
                if difference := _difference(record.header, self._header):
                    raise InputError(
                        f"{folder} holds a scan with {difference}. To go on with it, repeat its command; "
                        "for a new scan, name another folder"
                    )
                self._header = record.header
                return
        elif taken := [name for name in (PATTERNS, LINES, *EXPORTS, "run.json") if (folder / name).exists()]:
            raise InputError(f"{folder} holds {taken[0]}, and is not a scan's record; name another folder")
        with replacing(folder / HEADER) as partial, partial.open("w", encoding="utf-8") as file:
            file.write(self._header.model_dump_json(indent=1))
            file.flush()
            os.fsync(file.fileno())


def _digest(states: np.ndarray) -> str:
    return hashlib.sha256(states.astype(np.uint8).tobytes()).hexdigest()


def _file_digests(bench: "Bench") -> dict[str, str]:
    """A wiring map counts by the order that it gives, so that saving it again changes nothing."""
    from testbed.devices.boards import wiring_order

    digests = {}
    if bench.surface.wiring_map:
        boards = [settings for _, settings in bench.surface.boards()] or [bench.surface]
        orders = json.dumps([wiring_order(settings).tolist() for settings in boards])
        digests["surface.wiring_map"] = hashlib.sha256(orders.encode()).hexdigest()
    if bench.simulated and bench.scene.channels:
        room, digest = Path(bench.scene.channels), hashlib.sha256()
        for path in sorted(room.iterdir()) if room.is_dir() else [room]:
            with suppress(OSError), path.open("rb") as file:  # opening the room reports what cannot be read
                digest.update(hashlib.file_digest(file, "sha256").digest())
        digests["scene.channels"] = digest.hexdigest()
    return digests


def _difference(old: ScanHeader, new: ScanHeader) -> str | None:
    if old.patterns_sha256 != new.patterns_sha256:
        return f"other patterns ({old.patterns:,} from {old.codebook})"
    if old.positions != new.positions:
        return f"other positions ({len(old.positions):,} of them)" if old.positions else "no positions"
    if old.run.simulated != new.run.simulated:
        return "a simulated bench" if old.run.simulated else "real devices"
    for name in ("links", "reference", *["seed"] * old.run.simulated):
        if getattr(old, name) != getattr(new, name):
            return f"--{name} {','.join(old.links) if name == 'links' else getattr(old, name)}"
    if old.run.state_table != new.run.state_table:
        return "another table of states"
    unused = () if old.run.simulated else ("scene.", "faults.")
    before, now = dict(_flat(old.bench)), dict(_flat(new.bench))
    for key, value in before.items():
        if now.get(key, value) != value and not key.startswith(unused):
            return f"{key} = {value}"
    changed = (key for key, digest in old.files_sha256.items() if new.files_sha256.get(key) != digest)
    return next((f"other contents in the file of {key}, {before.get(key)}" for key in changed), None)


def _flat(values: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """By dotted key, what must stay the same. A file's path may change with the folder, so only its name counts."""
    if isinstance(values, list) and values and isinstance(values[0], dict):
        values = {str(number): entry for number, entry in enumerate(values, 1)}
    if isinstance(values, dict):
        for name, value in values.items():
            if name not in _MAY_CHANGE:
                yield from _flat(value, f"{key}.{name}".lstrip("."))
    else:
        yield key, Path(values).name if values and key.endswith(_FILE_KEYS) else values
