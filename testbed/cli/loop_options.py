"""The options that the commands which take a bench share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller import InputError

if TYPE_CHECKING:
    from testbed.bench.file import Bench

BenchPath = Annotated[
    Path | None, typer.Argument(metavar="[BENCH.toml]", help="The bench file. Left out: the simulated bench.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Draws the training patterns, and a simulated room.")]
Method = Annotated[
    str | None, typer.Option(help="The solver: fast, learned, dcp, bnb, random, relay-only, or module:function.")
]
Case = Annotated[int | None, typer.Option(min=1, max=2, help="2: the destination also uses what it overhears.")]
Bits = Annotated[int | None, typer.Option(min=1, max=8, help="Phase bits per element, in place of the bench file's.")]
DeadlineMs = Annotated[
    float | None, typer.Option(help="The time allowed from a cycle's first pilot to its acknowledged push.")
]
CoherenceMs = Annotated[float | None, typer.Option(help="The simulated channel's coherence time; inf: it is still.")]
Model = Annotated[Path | None, typer.Option(help="Your own ONNX file, for the method learned.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Replace one key of the bench file. May be repeated."),
]
Repeatable = Annotated[
    bool, typer.Option("--repeatable", help="Simulated bench: charge no computing time, so that a seed repeats.")
]
Traffic = Annotated[bool, typer.Option("--traffic", help="Fill the link with test data, and count what is delivered.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON lines only.")]


def bench_with(
    path: Path | None,
    settings: list[str] | None,
    method: str | None,
    case: int | None,
    bits: int | None,
    deadline_ms: float | None,
    coherence_ms: float | None,
    model: Path | None,
) -> "Bench":
    """The bench file under the options. `bits` rebuilds an ideal simulated surface; any other keeps its states."""
    from testbed.bench.file import load_with_settings

    bench = load_with_settings(path, settings)
    if coherence_ms is not None and not bench.simulated:
        raise InputError(f"--coherence-ms moves a simulated channel, but {path} names real devices; leave it out")
    ideal = bench.simulated and bench.surface.board == "rislink" and not bench.surface.calibration
    return bench.changed(
        {
            "solver.method": method or ("learned" if model else None),
            "solver.case": case,
            "solver.bits": bits,
            "solver.model": str(model.resolve()) if model else None,
            "surface.bits": bits if ideal else None,
            "loop.deadline_ms": deadline_ms,
            "scene.coherence_ms": coherence_ms,
        }
    )


def check_seconds(seconds: float | None) -> None:
    if seconds is not None and not 0 < seconds < float("inf"):
        raise InputError(f"--seconds {seconds:g}: give a time above 0")


def notify(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
