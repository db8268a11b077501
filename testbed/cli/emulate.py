"""`emulate`."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import loop_options as options


def command(
    bench: Annotated[
        Path | None, typer.Argument(help="A simulated bench whose room, surface and faults to serve.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The bench file to write, for `run` and `doctor`.")] = Path("emulated.toml"),
    gear: Annotated[
        str | None, typer.Option(help="pluto (the default), soapy, or analyser, whose bench is a plain link.")
    ] = None,
    dialect: Annotated[
        str | None, typer.Option(help="An analyser's commands: keysight (the default), keysight-ena or rohde-schwarz.")
    ] = None,
    board: Annotated[str | None, typer.Option(help="rislink (the default), open-source-ris or text.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws the room and the radios' faults.")] = 0,
    coherence_ms: Annotated[
        float | None, typer.Option(help="How fast the channel moves. Left out, or inf: it is still.")
    ] = None,
    one_radio: Annotated[
        bool, typer.Option("--one-radio", help="A plain link between one radio's own transmitter and receiver.")
    ] = False,
    settings: options.Set = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that `emulate` did not write.")] = False,
) -> None:
    """Serve virtual radios or a virtual analyser, and a virtual board, on this computer until stopped."""
    with suppress(KeyboardInterrupt):
        from testbed.devices.emulate import bench_to_emulate, emulate, write_emulated

        settings = [*(settings or ()), *([f"instrument.dialect={dialect}"] if dialect else [])]
        with emulate(bench_to_emulate(bench, board, coherence_ms, settings, gear), seed, one_radio, gear) as emulation:
            write_emulated(emulation.bench, out, force)
            print("ready", flush=True)
            typer.echo(f"In another terminal, try `ris-testbed doctor {out}`. Ctrl-C stops the bench.", err=True)
            while True:
                time.sleep(1)
