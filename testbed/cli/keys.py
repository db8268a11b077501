"""`keys`: the key file for agents and telemetry beyond loopback."""

from pathlib import Path
from typing import Annotated

import typer


def command(file: Annotated[Path, typer.Argument(help="The new key file.")] = Path("lab.key")) -> None:
    """Make the key file that agents and telemetry need beyond loopback."""
    from testbed.devices.radios.keys import write_keys

    write_keys(file)
    print(f"Wrote {file}. Copy it to each of the bench's computers. Whoever holds it can use your radios.")
