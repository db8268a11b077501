"""What the folders of runs, scans and comparisons share: a versioned header, and a log that only grows."""

import codecs
import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from controller import InputError
from testbed.files.atomic import replacing
from testbed.files.text import read_text
from testbed.records.lines import LineWriter, whole_lines
from testbed.records.schema import first_fault

LOCK = ".lock"
Header = TypeVar("Header", bound=BaseModel)
Line = TypeVar("Line", bound=BaseModel)


@dataclass(frozen=True)
class Format(Generic[Header, Line]):
    """One kind of folder. Its header says `ris-testbed NOUN`, and a version up to this one."""

    noun: str
    version: int
    header_name: str
    header: type[Header]
    lines_name: str
    line: type[Line]
    other_names: tuple[str, ...] = ()
    """Of files that writing such a folder would replace."""

    def read_header(self, folder: Path) -> Header:
        path = folder / self.header_name
        text = read_text(path)
        try:
            values = json.loads(text)
            if values["format"] != f"ris-testbed {self.noun}":
                raise ValueError
            if (version := values["version"]) <= self.version:
                return self.header.model_validate(values)
        except ValidationError as error:
            raise InputError(f"{path} is damaged ({first_fault(error)}); copy the whole folder again") from None
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(
                f"{path} is cut short, or is not from a {self.noun} of ris-testbed; copy it again"
            ) from None
        raise InputError(f"{path} has format version {version} and this release reads up to {self.version}; upgrade it")

    def read_lines(self, folder: Path, find_fault: Callable[[Line], str | None]) -> Iterator[Line]:
        """Every line up to a crash. One that is damaged, or at fault, is refused: the rest may rest on it."""
        path = folder / self.lines_name
        for number, text in enumerate(whole_lines(path), 1):
            if not text.strip():
                continue
            try:
                line = self.line.model_validate_json(text.removeprefix(codecs.BOM_UTF8))
                fault = find_fault(line)
            except ValidationError as error:
                fault = first_fault(error)
            if fault:
                cure = f"delete the lines from there on, and repeat the {self.noun}'s command"
                raise InputError(f"{path}, line {number}: {fault}; {cure}")
            yield line

    @contextmanager
    def resuming(
        self, folder: Path, header: Header, difference: Callable[[Header, Header], str | None]
    ) -> Iterator[tuple[Header, LineWriter]]:
        """Starts the folder, or goes on with it if its header has no `difference` from this one. Gives its header.

        A folder with no line yet is started afresh, so that a command that failed can be corrected.
        """
        with ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(folder / LOCK, timeout=0))
            except Timeout:
                raise InputError(f"another {self.noun} is writing to {folder}; wait, or name another folder") from None
            except OSError as error:
                raise InputError(f"--out {folder}: {error.strerror}; name a folder that you can write to") from None
            old = self.read_header(folder) if (folder / self.header_name).exists() else None
            taken = [name for name in (self.lines_name, *self.other_names, "run.json") if (folder / name).exists()]
            if taken and not old:
                raise InputError(f"{folder} holds {taken[0]}, and is not a {self.noun}'s record; name another folder")
            if old and any(whole_lines(folder / self.lines_name)):
                if found := difference(old, header):
                    raise InputError(
                        f"{folder} holds a {self.noun} with {found}. To go on with it, repeat its command; "
                        f"for a new {self.noun}, name another folder"
                    )
                header = old
            else:
                with replacing(folder / self.header_name) as partial, partial.open("w", encoding="utf-8") as file:
                    file.write(header.model_dump_json(indent=1))
                    file.flush()
                    os.fsync(file.fileno())
            yield header, stack.enter_context(closing(LineWriter(folder / self.lines_name)))
