"""Starting `ris-testbed emulate` from a test: `from tests.testbed.emulated import emulated`."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from testbed.devices.radios.pluto_library import load_adi
from testbed.devices.radios.radio import RadioError


def need_libiio():
    """The module `adi`; skips the test without it."""
    try:
        return load_adi()
    except RadioError as error:
        pytest.skip(f"needs the pluto extra and libiio0: {error}")


@contextmanager
def emulated(folder, *arguments):
    """Runs `emulate ARGUMENTS` in its own process, and yields the path of the bench file that it wrote."""
    need_libiio()
    path = folder / "emulated.toml"
    command = [sys.executable, "-m", "testbed", "emulate", "--out", path, *map(str, arguments)]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n", process.stderr.read()
            yield path
        finally:
            process.terminate()
        errors = process.communicate()[1]
    assert "Traceback" not in errors, errors
    assert process.returncode == 0 or sys.platform == "win32", errors
