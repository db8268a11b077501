"""Writing a file so that a reader, or a crash, sees the old one or the new one and never a part."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from testbed.support.retries import retried

PATIENCE_S, RETRY_S = 2.0, 0.05  # on Windows a virus scanner or an indexer holds each new file for a moment


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system's own errors, such as a full disk's, name no file. In this block they name `path`, and the cure."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if not is_full and path.name not in str(error.filename):
            raise
        cure = "free some space, or " * is_full
        named = type(error)(f"cannot write {path}: {error.strerror}; {cure}give another place to write to")
        named.strerror = error.strerror
        raise named from None


@contextmanager
def replacing(path: Path, patience_s: float = PATIENCE_S) -> Iterator[Path]:
    """The file to write, which then takes the place of `path`. Raises PermissionError if that stays in use."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            yield partial
            retried(lambda: partial.replace(path), PermissionError, patience_s=patience_s, pause_s=RETRY_S)
    finally:
        with suppress(OSError):
            partial.unlink()


def replace_text(path: Path, text: str, patience_s: float = PATIENCE_S) -> None:
    with replacing(path, patience_s) as partial:
        partial.write_text(text, encoding="utf-8")
