"""`timing`."""

import json
from typing import Annotated

import typer

from controller import InputError
from testbed.cli import loop_options as options


def command(
    path: options.BenchPath = None,
    cycles: Annotated[int, typer.Option(min=1, max=10_000_000, help="How many cycles to time.")] = 200,
    seed: options.Seed = 0,
    method: options.Method = None,
    case: options.Case = None,
    bits: options.Bits = None,
    deadline_ms: options.DeadlineMs = None,
    coherence_ms: options.CoherenceMs = None,
    model: options.Model = None,
    inference: Annotated[bool, typer.Option("--inference", help="Time the ONNX graph alone, with no bench.")] = False,
    subcarriers: Annotated[int | None, typer.Option(min=1, help="The number of subcarriers, for --inference.")] = None,
    elements: Annotated[int | None, typer.Option(min=1, help="The number of elements, for --inference.")] = None,
    settings: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Check that a method meets the deadline on this host and bench. Exits with 1 if over 1% of cycles miss."""
    from testbed.experiments import timing
    from testbed.experiments.run import open_loop

    bench = options.bench_with(path, settings, method, case, bits, deadline_ms, coherence_ms, model)
    if inference:
        result = timing.time_network(bench, subcarriers, elements, cycles)
    elif subcarriers or elements:
        raise InputError(
            "--subcarriers and --elements go with --inference; the loop takes its sizes from the bench file"
        )
    else:
        with open_loop(bench, seed, cycles=cycles, notify=options.notify) as loop:
            result = timing.time_cycles(bench, loop)
    print(json.dumps(result) if as_json else timing.describe(result))
    if not result["passed"]:
        raise typer.Exit(1)
