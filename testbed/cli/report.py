"""`report`: a recorded run as one web page, or a comparison as its table and figure."""

from pathlib import Path
from typing import Annotated

import typer

from controller import InputError
from testbed.support.output import print_result


def command(
    directory: Annotated[Path, typer.Argument(help="From `run --out` or `compare --out`. It may still be running.")],
    out: Annotated[Path | None, typer.Option(help="The .html file. Left out: report.html in the record.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write each cycle's rates and times to this .csv.")] = None,
    summary_csv: Annotated[
        Path | None, typer.Option("--summary", help="Also write the run's totals, as one row, to this .csv.")
    ] = None,
    from_cycle: Annotated[
        int | None,
        typer.Option(min=0, help="If the page cannot hold every cycle's patterns, keep those from this cycle on."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the totals as one line of JSON.")] = False,
) -> None:
    """Write a self-contained page of a recorded run: rates, phases, paired SNRs and times.

    Of a comparison, print its table, and write summary.csv and compare.png again.
    """
    from testbed.channel_files.export import check_destination
    from testbed.files.csv_out import write_csv
    from testbed.records import layout, open_record
    from testbed.views.report import write_report
    from testbed.views.summary import columns, text

    if (directory / "compare.json").is_file():
        if out or csv or summary_csv or from_cycle is not None:
            raise InputError(f"{directory} holds a comparison, whose table and figure go there; give only --json")
        _report_comparison(directory, as_json)
        return
    record = open_record(directory)
    out = out or record.directory / layout.REPORT
    check_destination(out, (".html",), [])
    if csv:
        check_destination(csv, (".csv",), [])
    if summary_csv:
        check_destination(summary_csv, (".csv",), [csv])
    summary = write_report(record, out, csv, from_cycle)
    row = {"run": record.header.run.name, **columns(summary)}
    if summary_csv:
        write_csv(summary_csv, [row])
    print_result(row, f"{text(summary)}\n{out}: {summary.cycles} cycles", as_json)


def _report_comparison(folder: Path, as_json: bool) -> None:
    from testbed.cli.compare import show
    from testbed.experiments.compare.recording import COMPARISON, read_samples
    from testbed.experiments.compare.statistics import Result

    plan = COMPARISON.read_header(folder)
    results = [Result(variant) for variant in plan.variants]
    for sample in read_samples(folder, plan):
        results[sample.variant].add(sample)
    if not any(result.tally.last for result in results):
        raise InputError(f"{folder} holds no cycle yet; repeat the comparison's command")
    show(results, folder, as_json)
