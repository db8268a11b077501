"""The names in a record's folder, and how a whole file gets there."""

from pathlib import Path

FORMAT = "ris-testbed record"
VERSION = 1
HEADER = "run.json"
LINES = "cycles.jsonl"
CHANNELS = "channels.h5"
IQ = "iq"
REPORT = "report.html"


def replace_text(path: Path, text: str) -> None:
    """A reader, or a crash, sees the old file or the new one and never a part."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
