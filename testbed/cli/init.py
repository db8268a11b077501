"""`init`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("bench.toml"),
    preset: Annotated[
        str,
        typer.Option(
            help="lab, link (two radios), room, office, small (for bnb), paper, open-source-ris, panels, "
            "stock-board (a link in few readings), soapy, own-radio, analyser, spectrum-analyser, power-meter "
            "or power-function."
        ),
    ] = "lab",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented bench file."""
    from testbed.bench import presets, template

    template.write_bench(presets.preset(preset), path, force, presets.EXAMPLE_URIS.get(preset))
    print(f"Wrote {path}. It is simulated until you fill in the radios' uris and the surface's port.")
