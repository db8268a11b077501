"""A run's record: a folder that describes itself. docs/formats.md gives the format."""

from testbed.records.reader import Record, is_record, open_record
from testbed.records.writer import RunWriter

__all__ = ["Record", "RunWriter", "is_record", "open_record"]
