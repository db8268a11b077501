"""A record as one HTML file, and as a table."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testbed.files.atomic import replace_text
from testbed.files.csv_out import write_csv
from testbed.records import Record
from testbed.records.summary import Summary, Tally
from testbed.views.history import History, Thinned
from testbed.views.page import page_data, render_page

MAX_SHOWN_NUMBERS = 1_000_000  # about 4 MB of the page: 3,600 cycles of the default bench
MAX_CONSTELLATIONS = 200
LEADING_COLUMNS = ("run", "cycle", "status")
LAST_COLUMNS = ("note", "method", "stand_in", "verified_by", "outcome", "snr_origin", "causes", "quantity", "unit")


def write_report(record: Record, path: Path, csv_path: Path | None = None, from_cycle: int | None = None) -> Summary:
    """Writes the page and, if asked, a row for each cycle.

    The page keeps every cycle's patterns and SNRs if they fit. Else it keeps cycles that are evenly spaced, or with
    `from_cycle` those that follow that one; and always the last, and the first with each reason.
    """
    run = record.header.run
    history = History(run)
    most = MAX_SHOWN_NUMBERS // (run.slots * run.elements + max(len(run.links), 3) * run.subcarriers)
    kept, constellations = Thinned(most), Thinned(MAX_CONSTELLATIONS)
    for line in record.lines():
        history.add(line)
        if line.data and line.data.constellation:
            constellations.add(line.model_copy(deep=True))
            line.data.constellation = None
        if from_cycle is None or from_cycle <= line.cycle < from_cycle + most:
            kept.add(line)
    tally = history.tally
    summary = tally.summary()
    shown = [*kept.lines, *tally.examples.values(), *filter(None, [tally.last]), *constellations.lines]
    data = page_data(history, summary, shown)
    data["about"] = record.header.model_dump(include={"seed", "versions", "bench"})
    data["from_cycle"] = from_cycle
    replace_text(path, render_page(data))
    if csv_path:
        rates = ["delivered_bps"] * bool(summary.data) + ["rate_bps"]
        figures = [name for name in tally.figure_names if name not in rates]
        write_csv(csv_path, _rows(record), [*LEADING_COLUMNS, *rates, *figures, *LAST_COLUMNS])
    return summary


def _rows(record: Record) -> Iterator[dict[str, Any]]:
    run = record.header.run
    tally = Tally(run)
    quantity, unit = run.quantity
    for line in record.lines():
        row = {name: getattr(line, name, None) for name in (*LEADING_COLUMNS, *LAST_COLUMNS)}
        row |= {"run": run.name, "method": run.method, "quantity": quantity, "unit": unit}
        yield row | {"causes": " ".join(line.causes or ())} | tally.add(line)
