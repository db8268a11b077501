"""`run`."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller import InputError
from testbed.cli import loop_options as options
from testbed.support.interrupts import uninterrupted
from testbed.support.output import print_json

if TYPE_CHECKING:
    from testbed.records.cycle import Cycle
    from testbed.records.summary import Tally

CYCLES = 100


def command(
    path: options.BenchPath = None,
    cycles: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=2**62,
            help=f"How many cycles; 0: until Ctrl-C. Left out: {CYCLES}, but 0 with --send, --udp-in or --seconds.",
        ),
    ] = None,
    seconds: Annotated[float | None, typer.Option(metavar="S", help="End after so long on the bench's clock.")] = None,
    send: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Carry this file over the bench, and end when it has arrived.")
    ] = None,
    receive: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The name that it gets, once all of it has arrived.")
    ] = None,
    udp_in: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Carry each UDP datagram that comes in here over the bench.")
    ] = None,
    udp_out: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Send the datagrams on to here.")] = None,
    test_traffic: options.Traffic = False,
    seed: options.Seed = 0,
    method: options.Method = None,
    case: options.Case = None,
    bits: options.Bits = None,
    deadline_ms: options.DeadlineMs = None,
    coherence_ms: options.CoherenceMs = None,
    model: options.Model = None,
    payload: Annotated[bool, typer.Option("--payload", help="Send one test packet after each push.")] = False,
    modulation: Annotated[str, typer.Option(help="The payload's modulation: qpsk, 16qam or 64qam.")] = "16qam",
    out: Annotated[Path | None, typer.Option(help="Record the run in this new folder.")] = None,
    iq: Annotated[bool, typer.Option("--iq", help="Record the raw captures too, as SigMF.")] = False,
    channels_every: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=2**62,
            metavar="N",
            help="For a long run: record every cycle's line, compressed, but the channels of only one cycle in N.",
        ),
    ] = None,
    telemetry: Annotated[
        str | None, typer.Option(help="Publish each cycle for `monitor` at this address, such as tcp://127.0.0.1:5570.")
    ] = None,
    key_file: Annotated[Path | None, typer.Option(help="The file from `keys`, for telemetry beyond loopback.")] = None,
    repeatable: Annotated[
        bool, typer.Option("--repeatable", help="Simulated bench: charge no computing time, so that a seed repeats.")
    ] = False,
    settings: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Run the loop: sound, estimate, solve, quantise, push, verify. It can carry a file or datagrams meanwhile."""
    from testbed.experiments.link.file_transfer import FileTransfer
    from testbed.experiments.link.opening import open_traffic
    from testbed.experiments.run import open_loop
    from testbed.records.schema import Line, describe_run
    from testbed.records.summary import Tally
    from testbed.views.live import live_view
    from testbed.views.summary import text

    try:
        bench = options.bench_with(path, settings, method, case, bits, deadline_ms, coherence_ms, model)
    except InputError as error:
        if path and path.is_file() and path.suffix.lower() != ".toml":
            cure = f"To carry a file over the bench, use --send {path} --receive FILE"
            flag = "--payload takes no file, so " * payload
            raise InputError(f"{flag}{path} was read as the bench file: {error}\n{cure}") from None
        raise
    if (iq or channels_every) and not out:
        raise InputError(f"{'--iq' if iq else '--channels-every'} needs a record to write into; add --out DIR")
    if iq and bench.instrument:
        raise InputError("--iq needs radios, since an instrument gives no IQ samples; leave it out")
    options.check_seconds(seconds)
    if cycles is None:
        cycles = 0 if send or udp_in or seconds else CYCLES
    traffic = None
    stopped = False
    tally = Tally(describe_run(bench, out.resolve().name if out else "", not repeatable))
    say = options.notify if as_json else print
    try:
        with ExitStack() as stack:
            traffic = stack.enter_context(open_traffic(send, receive, udp_in, udp_out, seed if test_traffic else None))
            sinks: list[Any] = []
            if out:
                from testbed.records import RunWriter

                writer = RunWriter(out, bench, seed, iq, channels_every, options.notify, not repeatable)
                sinks.append(stack.enter_context(writer).write)
            if telemetry:
                from testbed.records.telemetry import Publisher

                sinks.append(stack.enter_context(Publisher(telemetry, bench, key_file, tally)).publish)
            loop = stack.enter_context(
                open_loop(
                    bench,
                    seed,
                    cycles=cycles or None,
                    charge_host=not repeatable,
                    seconds=seconds or math.inf,
                    traffic=traffic,
                    payload=modulation.lower() if payload else None,
                    notify=options.notify,
                )
            )
            show = _print_json if as_json else stack.enter_context(live_view(tally))

            def deliver(cycle: "Cycle") -> None:
                """Every view gets the cycle, or none does. Only the printing, which may block, can be interrupted."""
                with ExitStack() as afterwards, uninterrupted():
                    for sink in sinks:
                        sink(cycle)
                    afterwards.callback(show, cycle, tally.add(Line.model_validate(cycle.line)))

            loop.feed(deliver)
    except KeyboardInterrupt:
        stopped = True
        if cycles or seconds or send:
            raise typer.Exit(130) from None
    finally:
        if tally.last or stopped:
            say(text(tally.summary()))
        if isinstance(traffic, FileTransfer) and (tally.last or stopped) and not traffic.finished:
            say(f"{traffic.arrived_bytes:,} of {traffic.size_bytes:,} bytes arrived, so {receive} was not written.")
    if not isinstance(traffic, FileTransfer):
        _check_ending(tally)
    elif traffic.finished:
        say(f"{receive} arrived identical to {send}: {traffic.size_bytes:,} bytes, with the same SHA-256.")
    else:
        _check_ending(tally)  # more time would not help a bench that is failing
        raise OSError(f"the run ended before {send} had arrived; leave out --cycles and --seconds, or raise them")


def _check_ending(tally: "Tally") -> None:
    """A run that was still failing when it ended has failed, so that a script can tell."""
    summary = tally.summary()
    if tally.last and summary.failed_in_a_row and summary.statuses["failed"] == summary.cycles:
        raise OSError(f"no cycle succeeded ({tally.last.note}); `ris-testbed doctor` looks for the cause")
    if tally.last and summary.is_failing:
        raise OSError(
            f"the last {summary.failed_in_a_row} cycles failed ({tally.last.note}); "
            "`ris-testbed doctor` looks for the cause"
        )


def _print_json(cycle: "Cycle", figures: dict[str, float]) -> None:
    print_json(cycle.line)
