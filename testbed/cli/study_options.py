"""Options and the progress that `sweep` and `figures` share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from testbed.support.progress import Progress

Seed = Annotated[int, typer.Option(min=0, help="Another seed gives other draws.")]
Workers = Annotated[int | None, typer.Option(min=1, max=1024, help="Local processes. Left out: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster: tcp://HOST:PORT.")]


def names(lists: list[str] | None) -> list[str]:
    """The names in an option that may be repeated, or hold several with commas between."""
    return [name.strip() for text in lists or () for name in text.split(",") if name.strip()]


@contextmanager
def progress_bar(noun: str = "done") -> Iterator[Progress]:
    """For work that keeps what it has finished."""
    try:
        with Progress(noun) as progress:
            yield progress
    except KeyboardInterrupt:
        print("stopped; the same command goes on from here", file=sys.stderr)
        raise
