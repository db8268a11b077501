"""`timing`."""

from typing import TYPE_CHECKING, Annotated

import typer

from controller import InputError
from testbed.cli import loop_options as options
from testbed.support.output import print_result

if TYPE_CHECKING:
    from testbed.records.cycle import Cycle

DELIVERY = ("delivered_bps", "share_of_bound", "latency_median_ms", "latency_p99_ms", "data")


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
    traffic: options.Traffic = False,
    settings: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Check that a method meets the deadline on this host and bench. Exits with 1 if over 1% of cycles miss."""
    from testbed.experiments import timing
    from testbed.experiments.link.traffic import RandomTraffic
    from testbed.experiments.run import open_loop
    from testbed.records.schema import Line, describe_run
    from testbed.records.summary import Tally
    from testbed.views.summary import delivery

    bench = options.bench_with(path, settings, method, case, bits, deadline_ms, coherence_ms, model)
    tally = Tally(describe_run(bench))

    def tallied(cycle: "Cycle") -> "Cycle":
        tally.add(Line.model_validate(cycle.line))
        return cycle

    if inference and traffic:
        raise InputError("--inference times the network with no bench, so nothing carries --traffic; leave one out")
    if inference:
        result = timing.time_network(bench, subcarriers, elements, cycles)
    elif subcarriers or elements:
        raise InputError(
            "--subcarriers and --elements go with --inference; the loop takes its sizes from the bench file"
        )
    else:
        data = RandomTraffic(seed) if traffic else None
        with open_loop(bench, seed, cycles=cycles, traffic=data, notify=options.notify) as loop:
            result = timing.time_cycles(bench, map(tallied, loop) if traffic else loop)
    summary = tally.summary()
    if traffic:
        result |= {name: getattr(summary, name) for name in DELIVERY}
    print_result(result, "\n".join([*map(str, delivery(summary)), timing.describe(result)]), as_json)
    if not result["passed"]:
        raise typer.Exit(1)
