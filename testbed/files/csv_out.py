"""Writing CSV that spreadsheets and scripts both read as it was meant."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from testbed.files.atomic import replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, rows: Iterable[Mapping[str, object]], columns: Sequence[str] | None = None) -> None:
    """Replaces `path` in one step with UTF-8 CSV. `columns` defaults to every key, in order of first appearance.

    None and missing keys are empty cells. Text that a spreadsheet would run, such as =1+1, gets a leading apostrophe.
    """
    if columns is None:
        rows = list(rows)
        columns = list(dict.fromkeys(key for row in rows for key in row))
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value
