"""Reading a text file however an editor or a spreadsheet saved it."""

import codecs
import os
import re
import sys
from pathlib import Path

from controller import InputError

MAX_BYTES = 16 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def typed_path(text: str, folder: Path) -> Path:
    """A path written in a file in `folder`. Windows' backslashes, and the quotes of "Copy as path", work anywhere."""
    literal = folder / os.path.expanduser(text)
    return literal if os.path.exists(literal) else folder / os.path.expanduser(text.strip('"').replace("\\", "/"))


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """The file's text with plain line ends. UTF-8, UTF-16 and UTF-32 are detected; the rest is read as Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        foreign = os.name != "nt" and re.search(r"/[A-Za-z]:/", str(path))
        cure = "it names a Windows drive, so give a relative path" if foreign else "check the path"
        raise InputError(f"{path}: {error.strerror}; {cure}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes // 2**20} MB for this kind of file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        guessed = True
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is cut short; save it as plain UTF-8 text")
    if guessed:
        print(f"note: {path} is read as Windows-1252; if its text comes out wrong, save it as UTF-8", file=sys.stderr)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
