"""`report`: a recorded run as one web page."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    directory: Annotated[Path, typer.Argument(help="A record, from `run --out`. It may still be running.")],
    out: Annotated[Path | None, typer.Option(help="The .html file. Left out: report.html in the record.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write each cycle's rates and times to this .csv.")] = None,
) -> None:
    """Write a self-contained page of a recorded run: rates, phases, paired SNRs and times."""
    from testbed.channel_files.export import check_destination
    from testbed.records import layout, open_record
    from testbed.views.report import write_report

    record = open_record(directory)
    out = out or record.directory / layout.REPORT
    check_destination(out, (".html",), [])
    if csv:
        check_destination(csv, (".csv",), [])
    print(f"{out}: {write_report(record, out, csv)} cycles")
