"""A record as one HTML file, and as a table."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testbed.files.atomic import replace_text
from testbed.files.csv_out import write_csv
from testbed.records import Record
from testbed.views.history import History, figures_of
from testbed.views.page import page_data, render_page

MAX_SHOWN_NUMBERS = 500_000


def write_report(record: Record, path: Path, csv_path: Path | None = None) -> int:
    """Writes the page and, if asked, a row for each cycle. Returns the number of cycles."""
    run = record.header.run
    history = History(run)
    for line in record.lines():
        history.add(line)
    data = page_data(history, history.examples(MAX_SHOWN_NUMBERS // (2 * run.elements + 3 * run.subcarriers)))
    data["about"] = record.header.model_dump(include={"seed", "versions", "bench"})
    page = render_page(data)
    try:
        replace_text(path, page)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}; give another place with --out") from None
    if csv_path:
        write_csv(
            csv_path,
            _rows(record),
            ["run", "cycle", "status", "rate_bps", *data["totals"], "note", "method", "stand_in", "verified_by"],
        )
    return history.cycles


def _rows(record: Record) -> Iterator[dict[str, Any]]:
    run, before = record.header.run, None
    for line in record.lines():
        row = {"run": run.name, "cycle": line.cycle, "status": line.status, "note": line.note}
        row |= {"method": run.method, "stand_in": line.stand_in, "verified_by": line.verified_by}
        if line.sum_bits_measured is not None and not line.stand_in:
            row["rate_bps"] = run.rate_bps(line.sum_bits_measured)
        yield row | figures_of(line, run, before)
        before = line
