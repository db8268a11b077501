"""`calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import loop_options as options
from testbed.support.output import print_result


def command(
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="For surface.calibration. A figure goes beside it.")],
    bench: options.BenchPath = None,
    seed: options.Seed = 0,
    settings: options.Set = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that calibrate did not write.")] = False,
    as_json: options.Json = False,
) -> None:
    """Measure the surface's states, settling time and dead elements over the air. It transmits."""
    from testbed.bench.file import load_with_settings
    from testbed.experiments.calibrate.calibration import calibrate_bench, without_unreadable
    from testbed.views import calibration as view

    view.check_writable(out, force)
    loaded = without_unreadable(load_with_settings(bench, settings), out)
    found = calibrate_bench(loaded, seed, options.notify)
    print_result(view.report(found, loaded), view.describe(found, loaded), as_json)
    view.write_table(found, loaded, out)
    view.draw(found, loaded, view.figure_path(out))
    if not as_json:
        print(f"Wrote {out} and {view.figure_path(out)}. To use the states, name the first in surface.calibration.")
