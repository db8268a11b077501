"""Writing a file so that a reader, or a crash, sees the old one or the new one and never a part."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PATIENCE_S, RETRY_S = 2.0, 0.05  # on Windows a virus scanner or an indexer holds each new file for a moment


@contextmanager
def replacing(path: Path, patience_s: float = PATIENCE_S) -> Iterator[Path]:
    """The file to write, which then takes the place of `path`. Raises PermissionError if that stays in use."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        deadline_s = time.monotonic() + patience_s
        while True:
            try:
                partial.replace(path)
                return
            except PermissionError:
                if time.monotonic() >= deadline_s:
                    raise
                time.sleep(RETRY_S)
    finally:
        with suppress(OSError):
            partial.unlink()


def replace_text(path: Path, text: str, patience_s: float = PATIENCE_S) -> None:
    with replacing(path, patience_s) as partial:
        partial.write_text(text, encoding="utf-8")
