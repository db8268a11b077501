"""`mute`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.loop_options import Set


def command(
    bench: Annotated[Path, typer.Argument(help="The bench file.")],
    force: Annotated[
        bool,
        typer.Option("--force", help="Also mute radios that a running program holds. It spoils that run's readings."),
    ] = False,
    set_keys: Set = None,
) -> None:
    """Silence every radio of a bench. It tunes nothing on a Pluto, and leaves the board alone."""
    from testbed.bench.file import load_with_settings
    from testbed.devices.mute import mute_bench

    problems = mute_bench(load_with_settings(bench, set_keys), force)
    for radio, problem in problems.items():
        typer.echo(f"error: {problem}" if problem else f"Muted {radio}.", err=bool(problem))
    raise typer.Exit(1 if any(problems.values()) else 0)
