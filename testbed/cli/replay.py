"""`replay`: other methods, bit depths or estimators on a recorded run."""

import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.support.output import print_json


def command(
    directory: Annotated[Path, typer.Argument(help="A record, from `run --out`.")],
    method: Annotated[list[str] | None, typer.Option(help="A method, or module:function. May be repeated.")] = None,
    bits: Annotated[
        list[int] | None, typer.Option(min=0, max=8, help="Phase bits; 0 is continuous. May be repeated.")
    ] = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(help="auto, least-squares, magnitudes or module:function, on `run --iq` samples. May repeat."),
    ] = None,
    model: Annotated[Path | None, typer.Option(help="Your own ONNX file, for the method learned.")] = None,
    trust: Annotated[
        list[str] | None, typer.Option(help="Load this module:function, the run's own objective or matching.")
    ] = None,
    every: Annotated[int, typer.Option(min=1, max=10**9, help="Take one cycle in this many.")] = 1,
    out: Annotated[Path | None, typer.Option(help="Write a row for each cycle and variant to this .csv.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print those rows as lines of JSON.")] = False,
) -> None:
    """Solve a recorded run again, and compare. What is left out is as recorded."""
    from testbed.channel_files.export import check_destination
    from testbed.experiments.replay import COLUMNS, replay, variants_of
    from testbed.files.csv_out import write_csv
    from testbed.records import open_record
    from testbed.views.comparison import Comparison

    record = open_record(directory)
    variants = variants_of(method or (), bits or (), estimator or ())
    comparison = Comparison()

    def rows() -> Iterator[dict[str, Any]]:
        for row in replay(record, variants, every, model, trust or ()):
            comparison.add(row)
            if as_json:
                print_json(row)
            yield row

    try:
        if out:
            check_destination(out, (".csv",), [])
            write_csv(out, rows(), COLUMNS)
        else:
            deque(rows(), maxlen=0)
    except KeyboardInterrupt:
        print(comparison.text(), file=sys.stderr)
        raise
    if not as_json:
        print(comparison.text())
