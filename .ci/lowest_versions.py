"""Uses every dependency once. `make lowest` runs it with the lowest versions that pyproject.toml allows.

Training is left out, because a second PyTorch is too large a download.
"""

import importlib
import os
import pkgutil
import re
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path

import numpy as np

from controller import Channels, solve
from testbed import load_bench, read_channels
from testbed.benchmark.tables import PEERS
from testbed.cli.main import main

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = sorted(set(PROJECT["optional-dependencies"]) - {"train", "test", "docs"})
SMALL_BENCH = "[surface]\nrows = 2\ncolumns = 3\n[waveform]\nsubcarriers = 4\n"


def command(text: str) -> None:
    print("ris-testbed", text, flush=True)
    try:
        main(text.split())
    except SystemExit as stop:
        assert not stop.code, f"it ended with status {stop.code}"


def import_everything() -> None:
    """Each declared library, at the version of its floor, and each of our modules."""
    modules = metadata.packages_distributions()
    for requirement in PROJECT["dependencies"] + [r for e in EXTRAS for r in PROJECT["optional-dependencies"][e]]:
        if "sys_platform == 'darwin'" in requirement:  # a cap for Macs, on a library that numba brings
            continue
        floor = re.match(r"([\w.-]+)(?:\[.*\])?[>=]=([\d.]+)", requirement)
        assert floor, f"{requirement} declares no lowest version"
        found = metadata.distribution(floor[1])
        assert f"{found.version}.".startswith(f"{floor[2]}."), f"{requirement}: the lowest that fits is {found.version}"
        for name in modules:
            if found.name in modules[name] and name.isidentifier() and name.islower() and name[0] != "_":
                importlib.import_module(name)
    for package in ("controller", "firmware_iface", "sim", "testbed"):
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if not module.name.startswith("testbed.training.") and not module.name.endswith("__main__"):
                importlib.import_module(module.name)


def record_and_solve() -> None:
    """numba, h5py, pyzmq, cobs, rich, plotly and SigMF; then onnxruntime, pymanopt and scipy's .mat files."""
    Path("small.toml").write_text(SMALL_BENCH)
    command("run small.toml --cycles 3 --repeatable --out night --iq --telemetry tcp://127.0.0.1:*")
    command("report night")
    command("replay night")
    subprocess.run([sys.executable, "-m", "sigmf.validate", "night/iq/relay-000000.sigmf-meta"], check=True)
    command("solve night --save-channels night.mat")
    channels = read_channels("night.mat")[0]
    best_bits = solve(channels).sum_bits
    for method in ("learned", PEERS["manifold"]):
        np.testing.assert_allclose(solve(channels, method).sum_bits, best_bits, rtol=0.05, err_msg=method)


def solve_as_the_paper_does() -> None:
    """cvxpy, SCS, and numba on the relaxation's kernels. Every path can be brought in phase, for an SNR of 9."""
    channels = Channels.from_links(np.tile([1, 1j, -1], (2, 2, 1)))
    np.testing.assert_allclose(solve(channels, "dcp-scs").sum_bits, 2 * np.log2(10), rtol=0.01)


def drive_emulated_devices() -> None:
    """pyadi-iio, PyVISA, pyserial and filelock, against virtual devices on loopback."""
    for gear in ("pluto", "analyser"):
        emulate = [sys.executable, "-m", "testbed", "emulate", "--gear", gear, "--out", "emulated.toml"]
        with subprocess.Popen(emulate, stdout=subprocess.PIPE) as emulator:
            try:
                assert emulator.stdout and emulator.stdout.readline()
                assert "127.0.0.1" in str(load_bench("emulated.toml").radios.source.uri)
                command("run emulated.toml --cycles 2")
            finally:
                emulator.terminate()


def study() -> None:
    """Dask, cloudpickle and matplotlib."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        command(f"sweep night.mat --methods fast --out study --scheduler {cluster.scheduler_address}")
    command("figures --only matching --draws 1 --workers 1 --out figures")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as pool:
        papers = pool.submit(solve_as_the_paper_does)  # it compiles on another core meanwhile
        os.chdir(folder)
        for step in (import_everything, record_and_solve, drive_emulated_devices, study):
            step()
        papers.result()
