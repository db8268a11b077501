"""Runs `ris-testbed` commands, each in a process of its own.

Loading numba and the kernels takes two seconds, and the tests run hundreds of commands. So where the system can, each
is forked from a process that has loaded them. The manual's examples and the test of the wheel start from nothing.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

if "forkserver" in multiprocessing.get_all_start_methods():
    CONTEXT = multiprocessing.get_context("forkserver")
    CONTEXT.set_forkserver_preload(["tests.preloaded"])
else:
    CONTEXT = multiprocessing.get_context("spawn")


def run_command(arguments, folder, timeout):
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [Path(scratch, name) for name in ("stdout", "stderr")]
        process = CONTEXT.Process(target=_main, args=(arguments, folder, dict(os.environ), outputs))
        process.start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            process.join()
            raise subprocess.TimeoutExpired(arguments, timeout)
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in outputs))


def _main(arguments, folder, environment, outputs):
    from testbed.cli.main import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for stream, path in zip((sys.stdout, sys.stderr), outputs, strict=True):
        with path.open("wb") as file:
            os.dup2(file.fileno(), stream.fileno())
    main(arguments)
