"""`mute`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    bench: Annotated[Path, typer.Argument(help="The bench file.")],
    force: Annotated[
        bool, typer.Option("--force", help="Also radios that a running program holds. It spoils that run's readings.")
    ] = False,
) -> None:
    """Silence every radio of a bench. It tunes nothing on a Pluto, and leaves the board alone."""
    from testbed.bench.file import load_bench
    from testbed.devices.mute import mute_bench

    problems = mute_bench(load_bench(bench), force)
    for radio, problem in problems.items():
        typer.echo(f"error: {problem}" if problem else f"Muted {radio}.", err=bool(problem))
    raise typer.Exit(1 if any(problems.values()) else 0)
