"""`monitor`: a live page of a run."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def command(
    address: Annotated[
        str, typer.Argument(help="The address that was given to `run --telemetry`.")
    ] = "tcp://127.0.0.1:5570",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port on 127.0.0.1; 0: any free one.")] = 8050,
    key_file: Annotated[Path | None, typer.Option(help="The run's key file; needed beyond loopback.")] = None,
) -> None:
    """Serve a live page of a run's telemetry, until stopped. Start it before or after the run."""
    from testbed.records.telemetry import subscribed
    from testbed.views.monitor import Feed, serve_page

    feed = Feed(address)
    with suppress(KeyboardInterrupt), subscribed(address, key_file) as socket, serve_page(feed, port) as url:
        print(f"ready: open {url}", flush=True)
        feed.listen(socket)
