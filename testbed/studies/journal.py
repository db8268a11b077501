"""Results on disk as they arrive, so that a study can go on after any interruption."""

import hashlib
import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from controller import InputError
from testbed.studies.trial import Trial

NAME = "journal.jsonl"
VERSION = 1


class Journal:
    """One JSON line per result, under a key that stands for everything that the result depends on."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self.results: dict[str, dict[str, Any]] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._path.touch()
        except OSError as error:
            raise InputError(f"--out {folder}: {error.strerror}; name a folder that you can write to") from None
        with self._path.open("rb") as file:
            for line in file:
                with suppress(ValueError, LookupError, TypeError):  # a line cut short is simply worked out again
                    entry = json.loads(line)
                    if entry["version"] == VERSION:
                        self.results[entry["key"]] = entry["result"]

    def add(self, results: Mapping[str, dict[str, Any]]) -> None:
        lines = (json.dumps({"version": VERSION, "key": key, "result": result}) for key, result in results.items())
        with self._path.open("a", encoding="utf-8") as file:
            file.write("".join(f"\n{line}" for line in lines))  # the break comes first, to end any line cut short
        self.results.update(results)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def release() -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version("ris-testbed")
    return ""


def trial_digest(trial: Trial) -> str:
    """Of the settings, this release, and the user's own model, method and matching files."""
    files = [trial.model] if trial.method == "learned" else []
    for function in (trial.method, trial.matching):
        if ":" in function:  # the trial's own check has imported it
            files.append(getattr(sys.modules.get(function.strip().partition(":")[0]), "__file__", None))
    contents = [hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files if file and Path(file).is_file()]
    return digest(trial.model_dump(exclude={"changed_keys"}), sorted(trial.changed_keys), release(), contents)
