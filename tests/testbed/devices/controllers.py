"""Another process that holds radios of a bench, as a user's script would."""

import subprocess
import sys
from contextlib import contextmanager

from testbed.bench.template import write_bench

SCRIPT = """
import os, sys, numpy
from firmware_iface.clock import WallClock
from testbed import load_bench
from testbed.devices.boards import open_board
from testbed.devices.radios.connect import open_radio

bench, held = load_bench("held.toml"), []
for name in sys.argv[1:]:
    if name == "board":
        held.append(open_board(bench.surface, WallClock()))
    elif name == "fork":
        if os.fork() == 0:
            os.close(2)
            sys.stdin.read()
            os._exit(0)
    else:
        held.append(open_radio(bench, name))
        held[-1].transmit(numpy.full(64, 0.25))
print("sending", flush=True)
sys.stdin.read()
"""


@contextmanager
def transmitting(bench, folder, *names):
    """`names` are roles, "board", or "fork" for a child that outlives it. Its stderr ends when its watchdogs have."""
    write_bench(bench, folder / "held.toml", overwrite=True)
    (folder / "held.py").write_text(SCRIPT)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "held.py", *names]
    with subprocess.Popen(command, cwd=folder, text=True, start_new_session=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "sending\n", process.stderr.read()
            yield process
        finally:
            process.kill()
            process.stderr.read()
