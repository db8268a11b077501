"""Starting `ris-testbed emulate` from a test: `from tests.testbed.emulated import emulated`."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from sim.soapy.build import build_module
from testbed.devices.radios.pluto_library import load_adi
from testbed.devices.radios.radio import RadioError
from testbed.devices.radios.soapy_library import load_soapy


def need_libiio():
    """The module `adi`; skips the test without it."""
    try:
        return load_adi()
    except RadioError as error:
        pytest.skip(f"needs the pluto extra and libiio0: {error}")


def need_soapy():
    """The module `SoapySDR`, with our device module built; skips the test without them."""
    try:
        build_module(load_soapy().getABIVersion())
    except OSError as error:
        pytest.skip(f"needs python3-soapysdr, libsoapysdr-dev and g++: {error}")
    return load_soapy()


@contextmanager
def emulated(folder, *arguments):
    """Runs `emulate ARGUMENTS` in its own process, and yields the path of the bench file that it wrote."""
    if "analyser" in arguments:
        pytest.importorskip("pyvisa_py")
    else:
        (need_soapy if "soapy" in arguments else need_libiio)()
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
