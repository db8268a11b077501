"""Opening a record: finished, still running, or cut off by a crash. Nothing that it names is ever imported."""

import codecs
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ValidationError

from controller import Channels, InputError
from testbed.records import layout
from testbed.records.folder import Format
from testbed.records.lines import DAMAGED, MAX_LINE_BYTES, read_lines
from testbed.records.schema import Header, Line, first_fault

if TYPE_CHECKING:
    from testbed.records.estimates import Estimates

RECORD = Format("record", layout.VERSION, layout.HEADER, Header, layout.LINES, Line)


@dataclass(frozen=True)
class Record:
    directory: Path
    header: Header

    @property
    def lines_path(self) -> Path:
        """A user may have unpacked the compressed file, or packed the plain one."""
        names = (layout.LINES, layout.COMPRESSED_LINES)[:: -1 if self.header.channels_every else 1]
        paths = [self.directory / name for name in names]
        return next((path for path in paths if path.exists()), paths[0])

    def lines(self) -> Iterator[Line]:
        """Each cycle's complete line, in constant memory. Damaged lines are left out, with a warning."""
        path = self.lines_path
        good, bad, fault = 0, 0, ""
        try:
            for number, text in enumerate(read_lines(path), 1):
                try:
                    line = Line.model_validate_json(text.removeprefix(codecs.BOM_UTF8))
                except ValidationError as error:
                    if not text.endswith(b"\n") and len(text) < MAX_LINE_BYTES and b"\r" not in text:
                        break  # the writer had got this far
                    if text.strip():
                        bad += 1
                        cause = "a stretch of many lines fails its checksum" if text == DAMAGED else first_fault(error)
                        fault = fault or f"line {number}: {cause}"
                else:
                    good += 1
                    yield line
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; copy the whole record again") from None
        if bad and not good:
            raise InputError(f"{path} has no line that can be read ({fault}); it must be UTF-8, as the run wrote it")
        if bad:
            logging.getLogger(__name__).warning("warning: %s: left out %d damaged lines; %s", path, bad, fault)

    def estimates(self) -> "Estimates":
        """What the solver was given in each kept cycle whose sounding succeeded."""
        from testbed.records.estimates import Estimates

        return Estimates(self.directory / layout.CHANNELS, self.header.run)

    def channels(self) -> Sequence[Channels]:
        """Each cycle's estimate over all the elements, read when it is asked for. There is at least one."""
        from testbed.records.estimates import RecordedChannels

        if not any(self.lines()) or not (channels := RecordedChannels(self.estimates(), self.header.run)):
            raise InputError(f"{self.directory} holds no channels: the run ended before any sounding succeeded")
        return channels


def is_record(path: str | Path) -> bool:
    """Whether `path` is a record's folder, or one of the files that every record has."""
    return (_folder(Path(path)) / layout.HEADER).is_file()


def open_record(path: str | Path) -> Record:
    directory = _folder(Path(path))
    if not is_record(directory):
        fault = f"has no {layout.HEADER}" if directory.is_dir() else "is not a folder"
        raise InputError(f"{directory} {fault}; give the folder that `ris-testbed run --out` made")
    return Record(directory, RECORD.read_header(directory))


def _folder(path: Path) -> Path:
    names = (layout.HEADER, layout.LINES, layout.COMPRESSED_LINES, layout.CHANNELS)
    return path.parent if path.name in names and path.is_file() else path
