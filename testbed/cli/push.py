"""`push`: set one pattern."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.loop_options import Set


def command(
    states: Annotated[Path, typer.Argument(help="A CSV grid of states, as seen from the front.")],
    board: Annotated[
        str | None,
        typer.Option(help="The kind of board: rislink (the default), open-source-ris, text or module:factory."),
    ] = None,
    port: Annotated[
        list[str] | None,
        typer.Option(help="The board's port, such as /dev/ttyUSB0 or COM3. With panels, once for each."),
    ] = None,
    bench: Annotated[Path | None, typer.Option(help="Take the surface from this file; options replace it.")] = None,
    rows: Annotated[int | None, typer.Option(help="Rows of elements. Left out: 8, or 16 for open-source-ris.")] = None,
    columns: Annotated[
        int | None, typer.Option(help="Columns of elements. Left out: 8, or 16 for open-source-ris.")
    ] = None,
    bits: Annotated[int | None, typer.Option(help="Bits per element. Left out: 2, or 1 for open-source-ris.")] = None,
    baud: Annotated[
        int | None, typer.Option(help="The baud rate. Left out: 500000 for rislink, 115200 for the others.")
    ] = None,
    set_keys: Set = None,
) -> None:
    """Set one pattern on the board."""
    from testbed.devices.push import push_grid, surface_settings

    settings = surface_settings(
        bench, port or (), set_keys or (), board=board, rows=rows, columns=columns, bits=bits, baud=baud
    )
    elapsed_s = push_grid(states, settings)
    silent = settings.board == "text" and not settings.text.reply.strip()
    outcome = "sent, unconfirmed because text.reply is empty," if silent else "confirmed"
    print(f"{settings.address or settings.board}: {settings.geometry} {outcome} in {elapsed_s * 1e3:.1f} ms")
