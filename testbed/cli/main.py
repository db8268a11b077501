"""The `ris-testbed` program: finds the command, and turns errors and signals into exit statuses."""

import atexit
import gc
import io
import signal
import sys
from contextlib import nullcontext
from importlib import import_module

import typer

from controller import InputError
from testbed.support.output import reserved_for_json

# Each is the function `command` of testbed.cli.<name>, imported only when needed so that `run` starts quickly.
COMMANDS = (
    *("init", "doctor", "calibrate", "run", "timing", "push", "mute", "emulate"),
    *("scan", "compare"),
    *("report", "replay", "monitor", "agent", "keys"),
    *("fit", "solve", "sweep", "figures", "train", "benchmark"),
)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_overview)
    for name in [name for name in COMMANDS if [name] == arguments[:1]] or COMMANDS:
        app.command(name)(import_module(f"testbed.cli.{name}").command)
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):  # unwind as for Ctrl-C, so that every `with` block closes
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that lacks a character must not end a run
        sys.stdout.reconfigure(errors="replace")
    atexit.register(gc.freeze)  # or Python would spend up to seconds at exit in a search for garbage
    try:
        with reserved_for_json() if "--json" in arguments else nullcontext():
            app(arguments, prog_name="ris-testbed")
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _overview() -> None:
    """Control or simulate an RIS-assisted OFDM relay. Exit status: 0 done, 1 failed, 2 bad input."""
