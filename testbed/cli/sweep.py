"""`sweep`: a Monte Carlo study."""

from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli.channel_options import Axes
from testbed.cli.study_options import Scheduler, Seed, Workers, names, progress_bar

DEFAULT_DRAWS = 100
PRINTED_ROWS = 100


def command(
    source: Annotated[
        Path | None, typer.Argument(help="A bench file, a channel file or a record. Left out: the paper's setting.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE,...", help="Values to try, as in elements=16,64. Every combination is run."
        ),
    ] = None,
    methods: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...", help="Methods, or bound. Gains are over the first. Left out: relay-only,fast."
        ),
    ] = None,
    case: Annotated[str | None, typer.Option(metavar="1,2", help="Short for `--set case=...`.")] = None,
    bits: Annotated[str | None, typer.Option(metavar="1,2,none", help="Short for `--set bits=...`.")] = None,
    relay: Annotated[str | None, typer.Option(metavar="decode,amplify", help="Short for `--set relay=...`.")] = None,
    power: Annotated[str | None, typer.Option(metavar="equal,optimal", help="Short for `--set power=...`.")] = None,
    draws: Annotated[
        int | None,
        typer.Option(min=1, help=f"Channels for each combination. Left out: {DEFAULT_DRAWS}, or all of a file's."),
    ] = None,
    seed: Seed = 0,
    axes: Axes = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder to write. Results already in it are reused.")
    ] = Path("sweep"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Compare methods on the same draws, over any scene or solver settings."""
    from testbed.studies.monte_carlo import Plan
    from testbed.studies.parameter_sweep import FILES, open_source, parse_settings, sweep

    options = {"case": case, "bits": bits, "relay": relay, "power": power}
    short = [f"{key}={text}" for key, text in options.items() if text is not None]
    grid = parse_settings([*(settings or ()), *short])
    base, stored = open_source(source, axes)
    with progress_bar() as progress:
        plan = Plan(out, draws or (len(stored) if stored else DEFAULT_DRAWS), seed, workers, scheduler, progress)
        summary = sweep(base, grid, names(methods) or ["relay-only", base.method], plan, stored)
    table = [[*grid, "method", "kbit/s", f"dB over {summary[0]['baseline']}", ""]]
    for row in summary[:PRINTED_ROWS]:
        labels = ["none" if row[key] is None else str(row[key]) for key in (*grid, "method")]
        note = f"{row['unfinished']} unfinished" if row["unfinished"] else ""
        table.append([*labels, _estimate(row, "rate_bps", 1e-3), _estimate(row, "gain_db", 1), note])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(map(str.rjust, line, widths)).rstrip())
    print("The rates are bounds, from log2(1 + SNR).")
    print(f"Means of {plan.draws} draws, with 95% intervals. All of it is in {out / FILES[0]} and {out / FILES[1]}")


def _estimate(row: dict[str, Any], name: str, scale: float) -> str:
    high = row[f"{name}_high"]
    return f"{row[name] * scale:.2f}" + ("" if high is None else f" +- {(high - row[name]) * scale:.2f}")
