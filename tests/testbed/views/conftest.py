"""Real runs of each kind, made once, with all that each printed, stored and published."""

import io
import json
import signal
from contextlib import ExitStack, redirect_stdout
from functools import cache
from types import SimpleNamespace

import pytest
import typer

from testbed.cli.run import command
from testbed.records import RunWriter
from testbed.records.telemetry import Publisher, subscribed

SMALL = ["surface.rows=4", "surface.columns=4", "scene.noise_dbm=-131"]
LINK = [*SMALL, "topology=link"]
RUNS = {
    "clean": {"cycles": 12, "settings": SMALL},
    "held": {"cycles": 16, "settings": [*LINK, "faults.burst_duty=0.8", "faults.burst_db=40"]},
    "failed": {"cycles": 60, "seconds": 3, "settings": [*LINK, 'faults.radio_outages=[["destination", 0.6, 99]]']},
    "interrupted": {"cycles": 30, "settings": LINK},
    "data": {"seconds": 0.3, "test_traffic": True, "settings": [*LINK, "waveform.sample_rate_hz=2e6"]},
    "broadcast": {
        "cycles": 3,
        "settings": [*SMALL, "topology=broadcast", 'receivers=["bob", "eve"]', "solver.objective=secrecy"],
    },
}


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    @cache
    def run(kind):
        folder = tmp_path_factory.mktemp("runs") / kind
        sockets, ending = [], None
        enter, write = Publisher.__enter__, RunWriter.write

        def enter_with_a_listener(publisher):
            enter(publisher)
            sockets.append(stack.enter_context(subscribed(publisher.address)))
            assert publisher._socket.poll(60_000)  # the subscription has arrived
            return publisher

        def write_and_interrupt(writer, cycle):
            """Ctrl-C at the worst moment: the record has the cycle, and no other view has yet."""
            write(writer, cycle)
            if kind == "interrupted" and cycle.number == 4:
                signal.raise_signal(signal.SIGINT)

        with ExitStack() as stack, pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as output:
            patch.setattr(Publisher, "__enter__", enter_with_a_listener)
            patch.setattr(RunWriter, "write", write_and_interrupt)
            try:
                command(out=folder, telemetry="tcp://127.0.0.1:0", repeatable=True, **RUNS[kind])
            except (OSError, typer.Exit) as error:
                ending = error
            messages = []
            while not (messages and messages[-1][0] == b"end") and sockets[0].poll(60_000):
                messages.append(sockets[0].recv_multipart())
        lines = list(map(json.loads, (folder / "cycles.jsonl").read_text().splitlines()))
        printed = "\n".join(output.getvalue().splitlines()[len(lines) :])
        return SimpleNamespace(folder=folder, lines=lines, printed=printed, messages=messages, ending=ending)

    return run
