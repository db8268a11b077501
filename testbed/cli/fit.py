"""`fit`: a surface's gains from a table of patterns and powers, or from a scan."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller import InputError
from testbed.support.output import print_result

if TYPE_CHECKING:
    import numpy as np

    from testbed.devices.surface import Surface
    from testbed.files.pattern_columns import Layout
    from testbed.fit.findings import Findings


def command(
    source: Annotated[Path, typer.Argument(help="A table of patterns and powers (.csv, .mat or .npz), or a scan.")],
    bench: Annotated[
        Path | None, typer.Option(help="Take the surface's size and states from this file. Left out: ideal states.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the channels as .npz or .mat, with NAME_best.csv and NAME.png beside.")
    ] = None,
    best: Annotated[Path | None, typer.Option(help="Write the best pattern here, as a .csv grid for push.")] = None,
    figure: Annotated[Path | None, typer.Option(help="Draw the fit here, as .png, .pdf or .svg.")] = None,
    predict: Annotated[
        Path | None, typer.Option(help="Predict the power under these patterns, in any form that scan takes.")
    ] = None,
    rows: Annotated[int | None, typer.Option(min=1, help="Rows of elements. Left out: a square, or one row.")] = None,
    columns: Annotated[int | None, typer.Option(min=1, help="Columns of elements, with --rows.")] = None,
    bits: Annotated[
        int | None, typer.Option(min=1, max=8, help="Bits per element. Left out: 1 for hex, or else the fewest.")
    ] = None,
    pattern_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The patterns' column or array: a name, e*, 2 or 2:65.")
    ] = None,
    power_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The readings' column or array. Several are frequencies.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="db|linear|amplitude", help="The readings' unit. linear is a power.")
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="Fit apart each value of these columns, with commas.")
    ] = None,
    position: Annotated[
        int | None, typer.Option(min=0, help="Fit only this position, from 0. Left out: each of them.")
    ] = None,
    link: Annotated[
        str | None, typer.Option(help="The scan's link whose best pattern is wanted. Left out: the first.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each position.")] = False,
) -> None:
    """Fit each element's gain to measured patterns, say how well that predicts, and find the best pattern."""
    from testbed.channel_files.export import ARRAY_SUFFIXES, check_destination
    from testbed.fit.findings import fit_measurements
    from testbed.fit.measurements import Choices
    from testbed.fit.outputs import numbered, write_pattern
    from testbed.fit.sources import read_measurements
    from testbed.views.fit_figure import FORMATS, draw_fit
    from testbed.views.fit_summary import fit_text, predictions_text

    if out:
        check_destination(out, ARRAY_SUFFIXES, [source, predict])
        best = best or out.with_name(f"{out.stem}_best.csv")
        figure = figure or out.with_suffix(".png")
    choices = Choices(pattern_column, power_column, unit and unit.lower(), by)
    positions = read_measurements(source, _surface(bench, rows, columns, bits), choices)
    if position is not None:
        if position >= len(positions):
            raise InputError(f"--position {position}: {source} has positions 0 to {len(positions) - 1}")
        positions = [positions[position]]
    for index in range(len(positions)):
        for path, suffixes in ((best, (".csv",)), (figure, FORMATS)):
            if path:
                check_destination(numbered(path, index, len(positions)), suffixes, [source, predict])
    wanted = _patterns(predict, positions[0].surface, pattern_column) if predict else None

    found = []
    for index, measurements in enumerate(positions):
        findings = fit_measurements(source, measurements, link)
        found.append(findings)
        line = findings.line(wanted)
        print_result(line, "\n" * bool(index) + fit_text(findings) + predictions_text(line), as_json)
        for warning in line["warnings"]:
            print(f"warning: {warning}", file=sys.stderr, flush=True)
        if best:
            write_pattern(numbered(best, index, len(positions)), findings)
        if figure:
            draw_fit(numbered(figure, index, len(positions)), findings, source.name)
    for path in filter(None, (best, figure)):
        print(f"Wrote {numbered(path, 0, len(found))}{' and so on' * (len(found) > 1)}.", file=sys.stderr)
    if out:
        _write_channels(out, found, has_bench=bool(bench))


def _surface(bench: Path | None, rows: int | None, columns: int | None, bits: int | None) -> "Surface | Layout":
    from testbed.bench.file import load_bench
    from testbed.devices.surface import load_surface
    from testbed.files.pattern_columns import Layout

    if bench:
        if rows or columns or bits:
            raise InputError("--bench gives the surface; leave out --rows, --columns and --bits")
        settings = load_bench(bench)
        return load_surface(settings.surface, settings.waveform.carrier_hz)
    if bool(rows) != bool(columns):
        raise InputError("give both --rows and --columns, or neither")
    return Layout((rows, columns) if rows and columns else None, 2**bits if bits else None, phases=True)


def _patterns(path: Path, surface: "Surface", column: str | None) -> "np.ndarray":
    """The table's choice of column applies only if this file is laid out alike."""
    from testbed.channel_files.pattern_lists import read_codebook

    with suppress(InputError):
        return read_codebook(path, surface, column=column, phases=True).states
    return read_codebook(path, surface, phases=True).states


def _write_channels(out: Path, found: "list[Findings]", has_bench: bool) -> None:
    from testbed.fit.outputs import ASSUMED_SNR_DB, write_fitted_channels

    try:
        write_fitted_channels(out, found)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    notes = [f"Wrote {out}."]
    if any(link.fit.coupled for findings in found for link in findings.links.values()):
        notes.append("It holds the model without neighbours.")
    if not found[0].measurements.is_scan:
        notes.append(f"A table has no noise level, so the noise is put {ASSUMED_SNR_DB:.0f} dB under the mean power.")
        if not has_bench:
            notes.append("The gains hold for ideal states; to use them on a bench with others, fit with its --bench.")
    print(" ".join(notes), file=sys.stderr)
