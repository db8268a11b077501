"""Compiling the device module, once for each version of its source and of SoapySDR."""

import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

SOURCE = Path(__file__).with_name("module.cpp")
_NEEDS = "run `sudo apt-get install --no-install-recommends g++ libsoapysdr-dev`"


@cache
def build_module(abi: str) -> Path:
    """The module's file, in the user's cache. Raises OSError with the cure."""
    if sys.platform == "win32":
        raise OSError("virtual SoapySDR radios need Linux or macOS; on Windows, emulate them under WSL")
    stamp = hashlib.sha256(SOURCE.read_bytes() + f"{abi} {sys.base_prefix}".encode()).hexdigest()[:12]
    module = _folder() / f"soapy-{stamp}.so"
    if module.exists():
        return module
    with tempfile.TemporaryDirectory(dir=module.parent) as scratch:
        built = Path(scratch, module.name)
        command = [*shlex.split(os.environ.get("CXX") or "c++"), "-std=c++17", "-O1", "-shared", "-fPIC", "-pthread"]
        if Path(prefix := sys.base_prefix, "include", "SoapySDR").is_dir():  # as in a conda environment
            command += [f"-I{prefix}/include", f"-L{prefix}/lib"]
        try:
            done = subprocess.run([*command, SOURCE, "-o", built, "-lSoapySDR"], capture_output=True, text=True)
        except FileNotFoundError:
            raise OSError(f"virtual SoapySDR radios need a C++ compiler; {_NEEDS}") from None
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr.strip())
            raise OSError(f"the virtual SoapySDR module did not compile ({cause:.300}); {_NEEDS}")
        built.replace(module)
    return module


def _folder() -> Path:
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ris-testbed").resolve()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    return Path(tempfile.mkdtemp(prefix="ris-testbed-"))
