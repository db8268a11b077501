"""`solve`: phases and matching for stored channels."""

from pathlib import Path
from typing import Annotated, Any

import typer

from controller import InputError
from controller.objective import objective_for
from controller.solver import METHODS, check_method
from testbed.cli.channel_options import Axes
from testbed.cli.loop_options import notify
from testbed.support.output import print_result


def command(
    file: Annotated[Path, typer.Argument(help="A .npz or .mat file, a run's record, or a folder of analyser sweeps.")],
    method: Annotated[str, typer.Option(help=f"The solver: {', '.join(METHODS)}, or module:function.")] = "fast",
    case: Annotated[int, typer.Option(min=1, max=2, help="2: the destination also uses what it overhears.")] = 1,
    bits: Annotated[int | None, typer.Option(min=1, max=8, help="Phase bits. Left out: continuous phases.")] = None,
    relay: Annotated[str, typer.Option(help="decode, or amplify: the relay forwards its noise too.")] = "decode",
    power: Annotated[str, typer.Option(help="equal, or optimal: shared out among the subcarriers.")] = "equal",
    matching: Annotated[str, typer.Option(help="Of the subcarriers: best, none, or module:function.")] = "best",
    bench: Annotated[Path | None, typer.Option(help="Choose among the states of this bench file's surface.")] = None,
    model: Annotated[Path | None, typer.Option(help="Your own ONNX file, for the method learned.")] = None,
    time_limit_s: Annotated[float | None, typer.Option(min=0, help="The longest time to spend on each draw.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws the solver's random starts.")] = 0,
    bound: Annotated[bool, typer.Option("--bound", help="Also give a bound that no answer can exceed.")] = False,
    axes: Axes = None,
    var: Annotated[
        list[str] | None, typer.Option(metavar="NAME=YOURS", help="The file's own name for a variable: h_sir=link.H1.")
    ] = None,
    source_power_w: Annotated[
        float | None, typer.Option(help="Source power per subcarrier; replaces the file's.")
    ] = None,
    relay_power_w: Annotated[
        float | None, typer.Option(help="Relay power per subcarrier; replaces the file's.")
    ] = None,
    noise_power_w: Annotated[
        float | None, typer.Option(help="Noise power per subcarrier; replaces the file's.")
    ] = None,
    subcarrier_spacing_hz: Annotated[
        float | None, typer.Option(help="Turns bits into a rate. Left out: the file's, or 15e3.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Write the answers as .mat, .npz or .csv.")] = None,
    save_channels: Annotated[Path | None, typer.Option(help="Write the channels, as read, as .mat or .npz.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each draw.")] = False,
) -> None:
    """Solve stored channels: g_sr, h_sir, g_rd, h_rid and, for case 2, h_sid; or a plain link's g_sd and h_sid."""
    from testbed.channel_files import export, read_channels
    from testbed.channel_files.answers import solve_draws
    from testbed.channel_files.reader import PATTERNS

    choices = {"relay": relay, "power": power, "matching": matching}
    check_method(method, objective_for("relay", relay=relay, power=power, matching=matching))
    if bound and (relay, power) != ("decode", "equal"):
        raise InputError("--bound is for a relay that decodes, at equal powers; leave it out")
    if model and method in METHODS and method != "learned":
        raise InputError("--model is for --method learned; add that, or leave it out")
    if out:
        export.check_destination(out, (*export.ARRAY_SUFFIXES, ".csv"), [file, file / PATTERNS])
    if save_channels:
        export.check_destination(save_channels, export.ARRAY_SUFFIXES, [file, out])
    draws = read_channels(
        file,
        axes,
        names=dict(map(_assignment, var or ())),
        source_power_w=source_power_w,
        relay_power_w=relay_power_w,
        noise_power_w=noise_power_w,
        subcarrier_spacing_hz=subcarrier_spacing_hz,
    )
    _note_differences(file, choices)
    if save_channels:
        export.write_channels(save_channels, draws)
    if not as_json:
        kind = "a plain link, " if draws[0].slots == 1 else ""
        print(f"{file}: {kind}draws {len(draws)}, subcarriers {draws[0].subcarriers}, elements {draws[0].elements}")
    answers = []
    try:
        for answer in solve_draws(
            draws, case, bound, bits, bench, method=method, model=model, time_limit_s=time_limit_s, seed=seed, **choices
        ):
            if out:
                answers.append(answer)
            print_result(answer, _summary(answer), as_json)
    finally:
        if out and answers:
            export.write_answers(out, answers)


def _note_differences(file: Path, choices: dict[str, str]) -> None:
    """A record or a scan gives only its channels, so the answers may be to another question than its bench's."""
    from testbed.records import is_record, open_record
    from testbed.records.scan_record import open_scan, scan_folder

    if folder := scan_folder(file):
        run = open_scan(folder).header.run
    elif is_record(file):
        run = open_record(file).header.run
    else:
        return
    for name, chosen in choices.items():
        if (recorded := getattr(run, name)) != chosen:
            notify(f"Note: these answers are for --{name} {chosen}, but {file} was made with {recorded}.")
    if run.topology == "broadcast":
        notify(f"Note: {file} is a broadcast. Each draw is one receiver, solved as a plain link for its own rate.")
    elif run.objective != "sum-rate":
        notify(f"Note: these answers are for the rate, but {file} was made with the objective {run.objective}.")


def _assignment(text: str) -> tuple[str, str]:
    name, _, yours = (part.strip() for part in text.partition("="))
    if not yours:
        raise InputError(f"--var {text} must be NAME=YOURS, as in h_sir=H1")
    return name, yours


def _summary(answer: dict[str, Any]) -> str:
    bound = f" (at most {answer['upper_bound_bits']:.3f})" if "upper_bound_bits" in answer else ""
    status = "" if answer["status"] == "done" else f", {answer['status']}"
    return f"draw {answer['draw']}: {answer['sum_bits']:.3f} bits{bound}, {answer['rate_bps'] / 1e3:.2f} kbit/s{status}"
