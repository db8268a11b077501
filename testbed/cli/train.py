"""`train`: from a scene or stored channels to a checked ONNX file."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from controller import InputError
from testbed.cli.channel_options import Axes
from testbed.cli.study_options import Scheduler, Workers
from testbed.support.output import print_result


def command(
    out: Annotated[Path, typer.Option(help="The .onnx file. Its curves go beside it, as .csv and .png.")],
    arch: Annotated[
        str,
        typer.Option(help="unrolled (any size), paper (the paper's pair), or paper-tuned (that pair, on the rate)."),
    ] = "unrolled",
    case: Annotated[int, typer.Option(min=1, max=2, help="2: the destination also uses what it overhears.")] = 1,
    scene: Annotated[
        str | None,
        typer.Option(help="What to draw from: mixed (unrolled's default), paper (a pair's), lab, or a bench file."),
    ] = None,
    channels: Annotated[
        Path | None, typer.Option(help="Stored channels, as `solve` reads, in place of a scene.")
    ] = None,
    axes: Axes = None,
    subcarriers: Annotated[
        int | None,
        typer.Option(min=1, help="N to train for. Left out: the bench file's, a mix for unrolled, 4 for a pair."),
    ] = None,
    elements: Annotated[
        int | None,
        typer.Option(min=1, help="M to train for. Left out: the bench file's, a mix for unrolled, 8 for a pair."),
    ] = None,
    draws: Annotated[int | None, typer.Option(min=1, help="How many channels to use; a sixth are held out.")] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Batches to train on.")] = None,
    batch: Annotated[int | None, typer.Option(min=2, help="Draws in a batch.")] = None,
    labels: Annotated[str, typer.Option(help="The method that paper imitates and losses are counted from.")] = "fast",
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Draws the channels and the initial weights.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as a line of JSON.")] = False,
) -> None:
    """Train a model for the method learned. If it is interrupted, the same command carries on."""
    from testbed.channel_files.export import check_destination
    from testbed.channel_files.reader import read_two_hops
    from testbed.support.progress import Progress
    from testbed.training.plan import make_plan

    check_destination(out, (".onnx",), [channels])
    stored = read_two_hops(channels, axes) if channels else None
    sizes = {"subcarriers": subcarriers, "elements": elements, "draws": draws, "steps": steps, "batch": batch}
    plan = make_plan(arch, case, scene=scene, stored=stored, labels=labels, seed=seed, **sizes)
    if not (find_spec("torch") and find_spec("onnx")):
        raise InputError("training needs torch and onnx: pip install 'ris-testbed[train]'")
    from testbed.training.train import train

    with Progress("done") as progress:
        try:
            results = train(
                plan, out, stored, workers, scheduler, lambda stage, done, total: progress(done, total, stage)
            )
        except KeyboardInterrupt:
            print("stopped; the same command carries on from its last checkpoint", file=sys.stderr)
            raise
    print_result(results, _summary(out, labels, results), as_json)


def _summary(out: Path, labels: str, results: dict[str, float]) -> str:
    return (
        f"{out}: {results['weights']:,} weights; it agrees with torch to {results['export_difference']:.0e}\n"
        f"dB per subcarrier behind {labels} on {results['held_out_draws']} held-out draws: "
        f"{results['loss_db']:.3f} (untrained {results['untrained_loss_db']:.3f}, "
        f"or {results['untrained_exact_matching_loss_db']:.3f} with the exact matching; "
        f"random phases {results['random_loss_db']:.3f})"
    )
