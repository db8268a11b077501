"""`benchmark`: our solvers beside their peers."""

import itertools
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from controller import InputError
from testbed.support.output import print_result

HEADING = f"{'solver':<14}{'N':>6}{'M':>6}{'time ms':>11}{'ratio':>10}{'memory MB':>11}"


def command(
    methods: Annotated[
        str, typer.Option(help="Methods or module:function, with commas. Ratios are to the first.")
    ] = "fast",
    peers: Annotated[
        str | None,
        typer.Option(help="Other solvers: manifold (pymanopt), sdr (cvxpy), or none. Left out: those installed."),
    ] = None,
    elements: Annotated[
        str | None, typer.Option(help="The number of elements, M; several with commas. Left out: 32.")
    ] = None,
    subcarriers: Annotated[
        str | None, typer.Option(help="The number of subcarriers, N; several with commas. Left out: 4.")
    ] = None,
    case: Annotated[int, typer.Option(min=1, max=2, help="2: the destination also uses what it overhears.")] = 1,
    bits: Annotated[int | None, typer.Option(min=1, max=8, help="Phase bits. Left out: continuous phases.")] = None,
    scene: Annotated[
        str | None, typer.Option(help="The preset to draw channels from: paper, lab or room. Left out: paper.")
    ] = None,
    draws: Annotated[int, typer.Option(min=1, max=100_000, help="How many random channels each solver is given.")] = 10,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives other draws.")] = 0,
    growth: Annotated[
        bool, typer.Option(help="Also time fast at 10 and 100 times M and N, or fit on 10,000 rows.")
    ] = True,
    fit: Annotated[bool, typer.Option("--fit", help="Time fit beside SciPy's least squares, and no solver.")] = False,
    table: Annotated[
        Path | None, typer.Option(help="With --fit: your own table of patterns and powers. Left out: a made-up one.")
    ] = None,
    objectives: Annotated[
        str | None,
        typer.Option(
            help="Instead, time beamform beside pymanopt for these, with commas, or for all. The sizes then default to "
            "48 subcarriers and 64 elements, and the scene to lab."
        ),
    ] = None,
    receivers: Annotated[int, typer.Option(min=2, max=8, help="With --objectives: the number of receivers.")] = 2,
    modem: Annotated[
        bool, typer.Option("--modem", help="Instead, time the modem on one core, and its decoder beside ldpc's.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each row.")] = False,
) -> None:
    """Run solvers and their peers on the same draws: time, loss, memory, and growth in M and N."""
    from sim.scene import Scene
    from testbed.benchmark import tables
    from testbed.benchmark.trial import CLOCK, Workload

    if modem:
        from testbed.benchmark.modem import report

        return report(as_json)
    if fit or table:
        return _fit(table, draws, seed, growth, as_json)
    usual = {"scene": "lab", "N": "48", "M": "64"} if objectives else {"scene": "paper", "N": "4", "M": "32"}
    scene = usual["scene"] if scene is None else scene
    if scene not in ("room", "paper", "lab"):
        raise InputError(f"--scene {scene} must be room, paper or lab")
    workloads = [
        Workload(Scene.model_validate({"preset": scene}), n, m, case, bits, draws, seed)
        for n in _sizes("--subcarriers", usual["N"] if subcarriers is None else subcarriers)
        for m in _sizes("--elements", usual["M"] if elements is None else elements)
    ]
    phases = f"{bits}-bit" if bits else "continuous"
    if objectives:
        from testbed.benchmark.objectives import check, compare_objective

        chosen = check(_split("--objectives", objectives), workloads)
        if not as_json:
            print(f"Scene {scene}, {receivers} receivers, {phases} phases, {draws} draws.")
            print(f"Median {CLOCK} time on one thread; loss against the better answer, per subcarrier but for null.")
        for objective, workload in itertools.product(chosen, workloads):
            if not as_json:
                print(f"\n{objective}\n{HEADING}{'loss dB':>9}{'worst dB':>10}")
            for row in compare_objective(objective, receivers, workload):
                print_result(row, _line(row), as_json)
        return
    if peers is None:
        peers = "manifold,sdr" if find_spec("pymanopt") else "sdr"
        if peers == "sdr":
            print("Leaving out the peer manifold: pip install 'ris-testbed[benchmark]' adds it.", file=sys.stderr)
    ours, theirs = _split("--methods", methods), [] if peers == "none" else _split("--peers", peers)
    tables.check(ours, theirs, workloads)
    if not as_json:
        print(f"Scene {scene}, case {case}, {phases} phases, {draws} draws.")
        print(f"Median {CLOCK} time on one thread; loss per subcarrier against the best answer in this run.\n")
        print(f"{HEADING}{'loss dB':>9}{'worst dB':>10}", flush=True)
    for workload in workloads:
        for row in tables.compare(ours, theirs, workload):
            print_result(row, _line(row), as_json)
    if growth:
        if not as_json:
            print(f"\nGrowth in case 1\n{HEADING}")
        for row in tables.growth(workloads[0]):
            print_result(row, _line(row), as_json)


def _fit(table: Path | None, splits: int, seed: int, growth: bool, as_json: bool) -> None:
    from testbed.benchmark import fitting
    from testbed.benchmark.trial import CLOCK

    if not as_json:
        print(f"{table or 'A made-up table'}: medians over {splits} splits of 80 to 20; {CLOCK} time on one thread.")
        print(f"{'fit':<26}{'rows':>7}{'M':>6}{'time ms':>11}{'ratio':>8}{'held-out dB':>13}{'memory MB':>11}")
    for row in [*fitting.compare(table, splits, seed), *([fitting.large(seed)] if growth else [])]:
        ratio, memory = (f"{row[key]:.0f}" if row.get(key) else "-" for key in ("time_ratio", "memory_mb"))
        line = f"{row['fit']:<26}{row['rows']:>7}{row['elements']:>6}{row['time_s'] * 1e3:>11.1f}{ratio:>8}"
        print_result(row, f"{line}{row['held_out_db']:>13.2f}{memory:>11}", as_json)


def _split(option: str, text: str) -> list[str]:
    items = list(dict.fromkeys(text.replace(",", " ").split()))
    if not items:
        raise InputError(f"{option} is empty; give one or more, with commas between")
    return items


def _sizes(option: str, text: str) -> list[int]:
    items = _split(option, text)
    if not all(item.isdecimal() and len(item) < 10 and int(item) > 0 for item in items):
        raise InputError(f"{option} {text} must be whole numbers from 1, as in 32,64")
    return list(map(int, items))


def _line(row: dict[str, Any]) -> str:
    memory = "-" if row["memory_mb"] is None else f"{row['memory_mb']:.0f}"
    line = f"{row['solver']:<14}{row['subcarriers']:>6}{row['elements']:>6}{row['time_s'] * 1e3:>11.3f}"
    line += f"{row['time_ratio']:>10.1f}{memory:>11}"
    return line + (f"{row['loss_db']:>9.3f}{row['worst_loss_db']:>10.3f}" if "loss_db" in row else "")
