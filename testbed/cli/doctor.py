"""`doctor`."""

import json
from collections import Counter
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import loop_options as options

_COLOURS = {"ok": "green", "warning": "yellow", "fault": "red", "skipped": None}


def command(
    bench: Annotated[Path | None, typer.Argument(help="The bench file. Left out: the simulated bench.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws the test patterns, and a simulated room.")] = 0,
    settings: options.Set = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON line for each finding.")] = False,
) -> None:
    """Check libraries, radios, board, links and surface, and name every fault with its cure. It transmits."""
    from testbed.bench.file import load_with_settings
    from testbed.experiments.doctor.examine import examine

    counts: Counter[str] = Counter()
    with closing(examine(load_with_settings(bench, settings), seed)) as findings:
        for finding in findings:
            counts[finding.status] += 1
            status = typer.style(f"{finding.status:<8}", fg=_COLOURS[finding.status])
            line = f"{status}{finding.check:<13}{finding.subject:<19}{finding.message}"
            typer.echo(json.dumps(asdict(finding)) if as_json else line)
    if not as_json:
        print(", ".join(f"{counts[status]} {status}" for status in _COLOURS if counts[status]))
    raise typer.Exit(1 if counts["fault"] else 0)
