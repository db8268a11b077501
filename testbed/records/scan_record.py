"""A scan's record: a folder that survives any interruption. docs/formats.md gives the format."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

from controller import InputError
from testbed.files.atomic import replacing
from testbed.records.benches import KeptBench, keep_bench
from testbed.records.folder import Format

if TYPE_CHECKING:
    from testbed.bench.file import Bench

FORMAT, VERSION = "ris-testbed scan", 2  # version 2 adds positions, and a scan without them is still written as 1
HEADER, PATTERNS, LINES = "scan.json", "patterns.npz", "scan.jsonl"
EXPORTS = ("scan.npz", "scan.mat", "scan.csv")

Position = dict[str, int | FiniteFloat | str | None]
"""A row of the user's positions, by its headings."""


class ScanHeader(KeptBench):
    """scan.json."""

    format: str = FORMAT
    version: int = VERSION
    seed: int
    codebook: str
    patterns: int = Field(ge=1)
    patterns_sha256: str
    links: list[str] = Field(min_length=1)
    reference: int
    positions: list[Position] | None = Field(None, min_length=1)
    """The whole list of patterns is measured at each."""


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


SCAN = Format("scan", VERSION, HEADER, ScanHeader, LINES, ScanLine, (PATTERNS, *EXPORTS))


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
        sizes = dict.fromkeys(self.header.links, self.header.run.subcarriers)
        done = 0

        def find_fault(line: ScanLine) -> str | None:
            fits = self._is_in_place(line, done) and {link: len(snr) for link, snr in line.snr_db.items()} == sizes
            return None if fits else f"it is not pattern {done % self.header.patterns} of this scan"

        for line in SCAN.read_lines(self.folder, find_fault):
            done += not line.reference
            yield line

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
    return ScanRecord(folder, SCAN.read_header(folder))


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
        **keep_bench(bench),
        seed=seed,
        codebook=codebook.encode(errors="replace").decode(),
        patterns=len(states),
        patterns_sha256=_digest(states),
        links=list(links),
        reference=reference,
        positions=list(positions) or None,
    )


class ScanWriter:
    """A context manager that starts a record in `folder`, or goes on with the one there if it is of the same scan."""

    def __init__(self, folder: Path, header: ScanHeader, states: np.ndarray) -> None:
        self._folder, self._header, self._states = folder, header, states

    def __enter__(self) -> Self:
        run = self._header.run
        with ExitStack() as stack:
            self._header, self._log = stack.enter_context(SCAN.resuming(self._folder, self._header, _difference))
            with replacing(self._folder / PATTERNS) as partial, partial.open("wb") as file:
                np.savez_compressed(file, states=self._states.reshape(-1, run.rows, run.columns))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @property
    def age_s(self) -> float:
        """Since the scan was first started, by the calendar."""
        return (datetime.now(UTC) - datetime.fromisoformat(self._header.run.started)).total_seconds()

    def earlier(self) -> Iterator[ScanLine]:
        """The lines that the record holds. Go through them before the first `write`."""
        return ScanRecord(self._folder, self._header).lines()

    def write(self, line: ScanLine) -> None:
        self._log.append([line.text.encode() + b"\n"])


def _digest(states: np.ndarray) -> str:
    return hashlib.sha256(states.astype(np.uint8).tobytes()).hexdigest()


def _difference(old: ScanHeader, new: ScanHeader) -> str | None:
    if old.patterns_sha256 != new.patterns_sha256:
        return f"other patterns ({old.patterns:,} from {old.codebook})"
    if old.positions != new.positions:
        return f"other positions ({len(old.positions):,} of them)" if old.positions else "no positions"
    for name in ("links", "reference", *["seed"] * (old.run.simulated and new.run.simulated)):
        if getattr(old, name) != getattr(new, name):
            return f"--{name} {','.join(old.links) if name == 'links' else getattr(old, name)}"
    return old.difference(new, ("solver", "loop"))
