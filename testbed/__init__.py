"""The application: bench file, radios, the loop, records, studies and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.bench.file import Bench, load_bench
    from testbed.channel_files import read_channels
    from testbed.experiments.run import run_cycles
    from testbed.lab.lab import Lab
    from testbed.lab.opening import open_lab
    from testbed.lab.reading import Reading

__all__ = ["Bench", "Lab", "Reading", "load_bench", "open_lab", "read_channels", "run_cycles"]
_HOMES = {
    "Bench": "bench.file",
    "Lab": "lab.lab",
    "Reading": "lab.reading",
    "load_bench": "bench.file",
    "open_lab": "lab.opening",
    "read_channels": "channel_files",
    "run_cycles": "experiments.run",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that a command loads only what it needs."""
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(f"testbed.{_HOMES[name]}"), name)
