"""`compare`."""

import json
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import loop_options as options
from testbed.cli.progress import time_left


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
    cycles: Annotated[int, typer.Option(min=1, max=10**6, help="Cycles of each variant, apart from warm-up.")] = 100,
    block: Annotated[
        int | None, typer.Option(min=1, max=10**6, help="Cycles in a row. Left out: a fortieth of them, up to 10.")
    ] = None,
    warm_up: Annotated[int, typer.Option(min=0, max=1000, help="Cycles before each block that do not count.")] = 1,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write summary.csv, compare.png and every cycle here.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Draws the blocks' order, and a simulated room.")] = 0,
    repeatable: options.Repeatable = False,
    as_json: options.Json = False,
) -> None:
    """Compare variants of one bench fairly, in interleaved blocks of random order."""
    from testbed.experiments.compare.recording import FIGURE, SUMMARY, recording
    from testbed.experiments.compare.rounds import Sample, default_block, run_rounds
    from testbed.experiments.compare.statistics import summarise
    from testbed.experiments.compare.variants import load_variants
    from testbed.files.csv_out import write_csv
    from testbed.views.compare_summary import draw, table

    variants, block, samples = load_variants(path, settings or ()), block or default_block(cycles), list[Sample]()
    plan, done = {"seed": seed, "cycles": cycles, "block": block, "warm_up": warm_up}, 0
    try:
        with ExitStack() as stack:
            store = stack.enter_context(recording(out, variants, plan)) if out else lambda sample: None
            progress = stack.enter_context(time_left("cycles", cycles * len(variants)))
            rounds = run_rounds(
                variants, cycles, seed, block=block, warm_up=warm_up, charge_host=not repeatable, notify=options.notify
            )
            options.notify(f"Comparing {len(variants)} variants in {-(-cycles // block)} rounds.")
            for sample in stack.enter_context(closing(rounds)):
                store(sample)
                samples.append(sample)
                progress(done := done + (sample.outcome != "warm-up"))
    finally:
        if samples:
            rows = summarise(variants, samples)
            if out:
                write_csv(out / SUMMARY, rows)
                draw(rows, out / FIGURE)
            print("\n".join(map(json.dumps, rows)) if as_json else table(rows))
            options.notify(f"See {out / SUMMARY} and {out / FIGURE}." if out else "Nothing was saved; add --out DIR.")
    if not any(sample.sum_bits is not None for sample in samples):
        raise OSError(f"no cycle succeeded ({samples[-1].note}); `ris-testbed doctor` looks for the cause")
