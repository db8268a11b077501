"""One archive with what it takes to understand a fault on somebody else's bench."""

import json
import re
import tempfile
import traceback
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from controller import InputError
from testbed.bench.file import Bench
from testbed.experiments.doctor.finding import Finding
from testbed.experiments.run import open_loop
from testbed.files.atomic import replacing
from testbed.records import RunWriter
from testbed.records.schema import bench_values
from testbed.records.writer import installed_versions

CYCLES = 3  # the fewest with both a measured and an inferred one
_TEXT = (".json", ".jsonl", ".txt")
# A bench names its key files and holds no key, but an address may carry a login.
_LOGIN = re.compile(r'(?<=://)[^\s"/]+(?=@)|(?:(?<=password=)|(?<=token=)|(?<=secret=))[^\s",&;\\]+', re.IGNORECASE)


class BugReport:
    """The archive's files, in a folder."""

    def __init__(self, folder: Path, bench: Bench) -> None:
        self._folder = folder
        self._bench = bench
        self.append("versions.json", json.dumps(installed_versions(), indent=2))
        self.append("bench.json", json.dumps(bench_values(bench), indent=2))

    def append(self, name: str, text: str) -> None:
        with (self._folder / name).open("a", encoding="utf-8", errors="replace") as file:
            print(text, file=file)

    def add(self, finding: Finding) -> None:
        self.append("findings.jsonl", json.dumps(asdict(finding)))

    def record_cycles(self, seed: int) -> None:
        """It transmits. What the loop says, and why it could not run if it could not, goes into run.txt."""

        def note(message: str) -> None:
            self.append("run.txt", message)

        try:
            with (
                RunWriter(self._folder / "record", self._bench, seed, iq=not self._bench.instrument) as writer,
                open_loop(self._bench, seed, cycles=CYCLES, notify=note) as loop,
            ):
                loop.feed(writer.write)
        except (InputError, OSError) as error:
            note(f"error: {error}")


@contextmanager
def gathering(archive: Path, bench: Bench) -> Iterator[BugReport]:
    """Writes the archive however the block ends, since a crash or a hang may be the very fault."""
    if archive.suffix.lower() != ".zip" or archive.exists():
        raise InputError(f"a bug report needs a new file whose name ends in .zip, and {archive} is not one")
    if not archive.parent.is_dir():
        raise InputError(f"there is no folder {archive.parent} for the bug report; make it, or name another")
    with tempfile.TemporaryDirectory() as folder:
        report = BugReport(Path(folder), bench)
        try:
            yield report
        except BaseException:
            report.append("traceback.txt", traceback.format_exc())
            raise
        finally:
            _pack(Path(folder), archive)


def _pack(folder: Path, archive: Path) -> None:
    with replacing(archive) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as packed:
        for path in sorted(folder.rglob("*")):
            name = path.relative_to(folder).as_posix()
            if path.suffix in _TEXT:
                packed.writestr(name, _LOGIN.sub("REMOVED", path.read_text(encoding="utf-8")))
            else:
                packed.write(path, name)
