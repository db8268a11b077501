"""`compare`."""

from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller import InputError
from testbed.cli import loop_options as options
from testbed.support.interrupts import uninterrupted
from testbed.support.output import print_json
from testbed.support.progress import Progress

if TYPE_CHECKING:
    from testbed.experiments.compare.statistics import Result

CYCLES, SECONDS, ROUNDS = 100, 3.0, 3


def command(
    path: options.BenchPath = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="TABLE.KEY=A,B",
            help="Values to compare, as in solver.method=fast,greedy,random. With several keys, every combination is "
            "run. A key with one value holds for all, and the value none leaves a key out.",
        ),
    ] = None,
    cycles: Annotated[
        int | None,
        typer.Option(min=1, max=10**6, help=f"Cycles of each variant, apart from warm-up. Left out: {CYCLES}."),
    ] = None,
    block: Annotated[
        int | None, typer.Option(min=1, max=10**6, help="Cycles in a row. Left out: a fortieth of them, up to 10.")
    ] = None,
    warm_up: Annotated[int, typer.Option(min=0, max=1000, help="Cycles before each block that do not count.")] = 1,
    traffic: options.Traffic = False,
    tracking: Annotated[
        bool,
        typer.Option(
            "--tracking",
            help="With test traffic, compare tracking with a frozen pattern, fixed periods and the surface at rest.",
        ),
    ] = False,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help=f"With traffic: the length of a block. Left out: {SECONDS:g}.")
    ] = None,
    rounds: Annotated[
        int | None,
        typer.Option(min=1, max=10**6, help=f"With traffic: the blocks of each variant. Left out: {ROUNDS}."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write summary.csv, compare.png and each cycle here, or go on there."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Draws the blocks' order, and a simulated room.")] = 0,
    repeatable: options.Repeatable = False,
    as_json: options.Json = False,
) -> None:
    """Compare variants of one bench fairly, in interleaved blocks of random order."""
    from testbed.experiments.compare.recording import plan_of, read_samples, recording
    from testbed.experiments.compare.rounds import run_rounds
    from testbed.experiments.compare.statistics import Result
    from testbed.experiments.compare.variants import load_variants, tracking_variants

    options.check_seconds(seconds)
    variants = (tracking_variants if tracking else load_variants)(path, settings or ())
    if traffic or tracking:
        if cycles or block:
            raise InputError("with traffic a block is a time, not a number of cycles; use --seconds and --rounds")
        plan = plan_of(variants, rounds or ROUNDS, seed, 1, 0, not repeatable, seconds or SECONDS)
    elif seconds or rounds:
        raise InputError("--seconds and --rounds go with --traffic; add that, or use --cycles and --block")
    else:
        plan = plan_of(variants, cycles or CYCLES, seed, block, warm_up, not repeatable)
    total = round(sum(plan.blocks) * len(variants), 3)
    results = [Result(variant) for variant in plan.variants]
    done = 0.0
    try:
        with ExitStack() as stack:
            store = stack.enter_context(recording(out, plan)) if out else lambda sample: None
            progress = partial(
                stack.enter_context(Progress("seconds" if plan.seconds else "cycles")), total=round(total)
            )
            options.notify(f"Comparing {len(variants)} variants in {len(plan.blocks)} rounds.")
            for sample in read_samples(out, plan) if out else ():
                results[sample.variant].add(sample)
                done += sample.work
            samples = run_rounds(variants, plan, read_samples(out, plan) if out else (), options.notify)
            for sample in stack.enter_context(closing(samples)):
                with uninterrupted():
                    store(sample)
                    results[sample.variant].add(sample)
                    done += sample.work
                progress(int(done))
    finally:
        if done:
            show(results, out, as_json)
        if out and 0 < round(done, 3) < total:
            options.notify("The same command goes on from here.")
    if all(result.tally.summary().all_cycles_value is None for result in results):
        last = results[-1].tally.last
        raise OSError(f"no cycle succeeded ({last and last.note}); `ris-testbed doctor` looks for the cause")


def show(results: "list[Result]", folder: Path | None, as_json: bool) -> None:
    """It prints before it writes, so that a full disk does not hide what was found."""
    from testbed.experiments.compare.recording import FIGURE, SUMMARY
    from testbed.files.csv_out import write_csv
    from testbed.views.compare_figure import draw
    from testbed.views.compare_summary import rows_of, table

    rows = rows_of(results)
    if as_json:
        for row in rows:
            print_json(row)
    else:
        print(table(results), flush=True)
    if folder:
        write_csv(folder / SUMMARY, rows)
        draw(results, folder / FIGURE)
    options.notify(f"See {folder / SUMMARY} and {folder / FIGURE}." if folder else "Nothing was saved; add --out DIR.")
