"""`doctor`."""

from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import loop_options as options
from testbed.support.output import print_json

_COLOURS = {"ok": "green", "warning": "yellow", "fault": "red", "skipped": None}


def command(
    bench: Annotated[Path | None, typer.Argument(help="The bench file. Left out: the simulated bench.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws the test patterns, and a simulated room.")] = 0,
    settings: options.Set = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON line for each finding.")] = False,
    bug_report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.zip",
            help="Also run a few cycles, and write them, the findings, the versions and the bench's keys here.",
        ),
    ] = None,
) -> None:
    """Check libraries, radios, board, links and surface, and name every fault with its cure. It transmits."""
    from testbed.bench.file import load_with_settings
    from testbed.experiments.doctor.bug_report import gathering
    from testbed.experiments.doctor.examine import examine

    loaded = load_with_settings(bench, settings)
    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        report = stack.enter_context(gathering(bug_report, loaded)) if bug_report else None
        for finding in stack.enter_context(closing(examine(loaded, seed))):
            counts[finding.status] += 1
            status = typer.style(f"{finding.status:<8}", fg=_COLOURS[finding.status])
            line = f"{status}{finding.check:<13}{finding.subject:<19}{finding.message}"
            if as_json:
                print_json(asdict(finding))
            else:
                typer.echo(line)
            if report:
                report.add(finding)
        if not as_json:
            print(", ".join(f"{counts[status]} {status}" for status in _COLOURS if counts[status]))
        if report:
            report.record_cycles(seed)
    if bug_report:
        options.notify(f"Wrote {bug_report}. It holds your devices' addresses and serial numbers, but no key file.")
    raise typer.Exit(1 if counts["fault"] else 0)
