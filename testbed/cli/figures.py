"""`figures`: the paper's result figures."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.study_options import Scheduler, Seed, Workers, names, progress_bar


def command(
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...",
            help="power-blocked, power-clear, height, elements, subcarriers, fading, snr-balance, matching, "
            "relaying, surfaces, runtime or training. Left out: all of these. Only when named: coherence, estimators, "
            "interference, readings.",
        ),
    ] = None,
    methods: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="Methods to add to the usual four: dcp,bnb.")
    ] = None,
    draws: Annotated[
        int | None,
        typer.Option(
            min=1, max=100_000, help="Channels for each point. Left out: 100, or 20 for a figure of the loop."
        ),
    ] = None,
    seed: Seed = 0,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder to write. Results already in it are reused.")
    ] = Path("figures"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw the paper's result figures and those that it leaves open, each as PNG, PDF and CSV."""
    from testbed.studies.figures.catalogue import write_figures
    from testbed.studies.figures.loop import LOOP_FIGURES
    from testbed.studies.monte_carlo import Plan

    draws = draws or (20 if LOOP_FIGURES.keys() & names(only) else 100)
    with progress_bar() as progress:
        for path in write_figures(names(only), names(methods), Plan(out, draws, seed, workers, scheduler, progress)):
            print(path, flush=True)
