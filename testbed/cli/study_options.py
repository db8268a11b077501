"""Options and the progress bar that `sweep` and `figures` share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

Seed = Annotated[int, typer.Option(min=0, help="Another seed gives other draws.")]
Workers = Annotated[int | None, typer.Option(min=1, max=1024, help="Local processes. Left out: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster: tcp://HOST:PORT.")]


def names(lists: list[str] | None) -> list[str]:
    """The names in an option that may be repeated, or hold several with commas between."""
    return [name.strip() for text in lists or () for name in text.split(",") if name.strip()]


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """On standard error."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    bar = Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True))

    def show(done: int, total: int) -> None:
        if not bar.task_ids:
            bar.start()
            bar.add_task("solving", total=total, completed=done)
        bar.update(bar.task_ids[0], completed=done)
        if done == total:  # the next call starts a new bar
            bar.stop()
            bar.remove_task(bar.task_ids[0])

    try:
        try:
            yield show
        finally:
            if bar.task_ids:
                bar.stop()
    except KeyboardInterrupt:
        print("stopped; the same command goes on from here", file=sys.stderr)
        raise
