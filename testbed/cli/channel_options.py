"""Options shared by the commands that read channel files."""

from typing import Annotated

import typer

Axes = Annotated[
    str | None,
    typer.Option(
        "--axes",
        metavar="ORDER",
        help="The order of h_sir's axes, where the shapes leave it open: "
        "k draws, n subcarriers, m elements, as in nm, mn, knm or nmk.",
    ),
]
