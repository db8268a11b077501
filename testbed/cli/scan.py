"""`scan`."""

import math
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller import InputError
from testbed.cli import loop_options as options
from testbed.cli.study_options import names
from testbed.support.output import print_json, standard_output
from testbed.support.progress import Progress

if TYPE_CHECKING:
    from testbed.experiments.scan.worth import Valuer
    from testbed.views.position_map import PositionsSummary
    from testbed.views.scan_summary import ScanSummary

RANDOM_COUNT, AZIMUTHS, ELEVATIONS = 1000, "-60:60:5", "-30:30:5"
UNSAVED = "Nothing was saved; --out DIR records, exports and draws a scan."
ANGLES = "FIRST:LAST:STEP"
OPTIONS = {
    None: ("--pattern-axis", "--pattern-column"),
    "random": ("--count",),
    "hadamard": ("--count",),
    "steering": ("--azimuth", "--elevation", "--source-at", "--spacing-m", "--range-m", "--phases"),
}


def command(
    path: options.BenchPath = None,
    patterns: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A table with a pattern in each row; a .npy, .npz or .mat, (P, rows, columns); or a folder of grids.",
        ),
    ] = None,
    pattern_axis: Annotated[
        str | None, typer.Option(metavar="first|last", help="The axis that counts the patterns, if either could.")
    ] = None,
    pattern_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The patterns' column or array: a name, e*, 2 or 2:65.")
    ] = None,
    codebook: Annotated[
        str | None, typer.Option(metavar="random|hadamard|steering", help="Make the patterns, instead of --patterns.")
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(min=1, help=f"How many patterns. Left out: {RANDOM_COUNT} random, or one Hadamard matrix."),
    ] = None,
    azimuth: Annotated[
        str | None,
        typer.Option(metavar=ANGLES, help=f"Steering: degrees towards the last column. Left out: {AZIMUTHS}."),
    ] = None,
    elevation: Annotated[
        str | None, typer.Option(metavar=ANGLES, help=f"Steering: degrees upwards. Left out: {ELEVATIONS}.")
    ] = None,
    source_at: Annotated[
        str | None,
        typer.Option(metavar="AZ,EL,RANGE_M", help="Steering: where the sender is. Left out: as in [scene]."),
    ] = None,
    spacing_m: Annotated[
        float | None,
        typer.Option(help="Steering: the elements' spacing. Left out: as in [scene], or half a wavelength."),
    ] = None,
    range_m: Annotated[float | None, typer.Option(help="Steering: focus this far away. Left out: far field.")] = None,
    phases: Annotated[
        int | None, typer.Option(min=1, max=64, help="Steering: common phases for each direction. Left out: 4.")
    ] = None,
    links: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...", help="The links to measure. Left out: all; for steering, those that the source sends."
        ),
    ] = None,
    reference: Annotated[int, typer.Option(min=0, help="The pattern, from 0, that is repeated to show drift.")] = 0,
    positions: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.csv",
            help="Measure the whole list at each row of this table, whose columns label the lines. In a simulated "
            "room by geometry, x_m, y_m and z_m move the destination.",
        ),
    ] = None,
    move: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:FUNCTION",
            help="Goes to each position, given the row's columns as keywords. Left out: a real bench waits for Enter.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Record, export and draw here. The same command resumes.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Draws the codebook, and a simulated room.")] = 0,
    repeatable: options.Repeatable = False,
    settings: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Measure a list of patterns, in order: your own, or a random, Hadamard or steering codebook."""
    from testbed.bench.file import load_with_settings
    from testbed.channel_files.pattern_lists import read_codebook
    from testbed.devices.surface import load_surface
    from testbed.experiments.scan import codebooks, steering
    from testbed.experiments.scan.moving import mover
    from testbed.experiments.scan.positions import read_positions
    from testbed.experiments.scan.scan import scan
    from testbed.experiments.scan.worth import valuer_for
    from testbed.lab.patterns import links_named
    from testbed.views.position_map import PositionsSummary
    from testbed.views.scan_summary import ScanSummary

    given = [pattern_axis, pattern_column, count, azimuth, elevation, source_at, spacing_m, range_m, phases]
    _check_choice(patterns, codebook := codebook and codebook.lower(), given)
    if move and not positions:
        raise InputError("--move needs the places to move to; add --positions FILE.csv")
    stops = read_positions(positions) if positions else []
    bench = load_with_settings(path, settings)
    surface, heard = load_surface(bench.surface, bench.waveform.carrier_hz), links_named(bench.all_links, names(links))
    steered = [link for link in heard if link.sender == heard[0].sender and codebook == "steering"]
    if patterns:
        book = read_codebook(patterns, surface, pattern_axis, pattern_column)
    elif codebook == "random":
        book = codebooks.random_codebook(surface, count or RANDOM_COUNT, seed)
    elif codebook == "hadamard":
        book = codebooks.hadamard_codebook(surface, count, seed)
    else:
        heard = heard if links else steered
        book = steering.steering_codebook(
            bench,
            surface,
            heard[0].sender,
            steering.parse_angles("--azimuth", azimuth or AZIMUTHS),
            steering.parse_angles("--elevation", elevation or ELEVATIONS),
            steering.parse_place(source_at) if source_at else None,
            spacing_m,
            math.inf if range_m is None else range_m,
            phases or steering.PHASES,
        )
        if bench.simulated and bench.scene.propagation != "geometry" and not bench.scene.channels:
            options.notify("Warning: this scene's fading has no directions; add --set scene.preset=room to see a beam.")
    count, total = len(book.states), len(book.states) * max(len(stops), 1)
    arguments: dict[str, Any] = {"links": heard, "reference": reference, "out": out, "charge_host": not repeatable}
    beams, say = [link.name for link in steered], options.notify if as_json else print
    valuer = valuer_for(bench, heard)
    summary = PositionsSummary(count, beams, stops, valuer) if stops else ScanSummary(count, beams, valuer)
    if stops:
        arguments |= {"positions": stops, "move": mover(bench, stops, move, options.notify)}
    where = f" at each of {len(stops):,} positions" if stops else ""
    options.notify(f"Scanning {count:,} patterns{where}: {book.origin}.")
    try:
        with (
            Progress("patterns", in_place=not (as_json and standard_output().isatty())) as progress,
            closing(
                scan(bench, book, seed, **arguments, notify=options.notify, progress=partial(progress, total=total))
            ) as lines,
        ):
            for line in lines:
                summary.add(line)
                if as_json and not line.reference:
                    states = (book.states[line.pattern] * ~surface.dead).reshape(surface.shape).tolist()
                    worth = {"objective": valuer.objective.name, "value": valuer.value(line)} if valuer else {}
                    print_json(line.model_dump(exclude_none=True) | worth | {"states": states})
    finally:
        if summary.patterns:
            say(summary.text())
            say(_save(summary, out, total, valuer) if out else UNSAVED)


def _check_choice(patterns: Path | None, codebook: str | None, given: list[Any]) -> None:
    """`given` holds the values of all of OPTIONS, in order."""
    if (patterns is None) == (codebook is None) or codebook not in OPTIONS:
        raise InputError("give either --patterns FILE, or --codebook with random, hadamard or steering")
    for option, value in zip(dict.fromkeys(sum(OPTIONS.values(), ())), given, strict=True):
        if value is not None and option not in OPTIONS[codebook]:
            raise InputError(f"{option} does not apply to {f'--codebook {codebook}' if codebook else '--patterns'}")


def _save(summary: "ScanSummary | PositionsSummary", out: Path, total: int, valuer: "Valuer | None") -> str:
    from testbed.channel_files.scan_export import export_scan
    from testbed.records.scan_record import open_scan

    export_scan(open_scan(out), valuer)
    summary.draw(out)
    resume = " The same command goes on from here." if len(summary.patterns) < total else ""
    return f"The record, its exports and its figures are in {out}.{resume}"
