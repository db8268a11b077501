"""Loading SoapySDR's Python binding, which is not on PyPI, and reading a `soapy:` uri."""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

from controller import InputError
from testbed.devices.radios.radio import RadioError

_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
SYSTEM_FOLDERS = [
    "/usr/lib/python3/dist-packages",
    *(f"{root}/{_PYTHON}/{kind}-packages" for root in ("/usr/local/lib", "/usr/lib64") for kind in ("dist", "site")),
    f"/usr/lib/{_PYTHON}/site-packages",
    f"/opt/homebrew/lib/{_PYTHON}/site-packages",
]
"""Where package managers put the binding. A virtual environment does not look there."""


@dataclass(frozen=True)
class Address:
    arguments: dict[str, str]
    """For SoapySDR."""
    channel: int
    antennas: dict[str, str]
    """By `rx` and `tx`, those that were named."""
    module: str | None
    """The file of a device module that is not installed."""


def parse_uri(uri: str, role: str) -> Address:
    """Refuses whatever would make SoapySDR search, and so pick any radio that it finds."""
    pairs = [part.partition("=") for part in uri.removeprefix("soapy:").split(",") if part.strip()]
    arguments = {key.strip(): value.strip() for key, _, value in pairs}
    channel, module = arguments.pop("channel", "0"), arguments.pop("module", None)
    antennas = {way: arguments.pop(f"{way}_antenna") for way in ("rx", "tx") if f"{way}_antenna" in arguments}
    if "driver" not in arguments or len(arguments) < 2 or not all(map(all, arguments.items())):
        raise InputError(
            f"the {role} radio's uri {uri!r} does not name one radio; give its driver and its serial number or "
            "address, as in soapy:driver=uhd,serial=31A2B3C (`SoapySDRUtil --find` lists them)"
        )
    if not (channel.isascii() and channel.isdigit() and len(channel) < 4):
        raise InputError(f"the {role} radio's uri has channel={channel}; channels are numbered from 0")
    return Address(arguments, int(channel), antennas, module and unquote(module))


def load_soapy() -> ModuleType:
    """The module `SoapySDR`, or a RadioError with the command that cures its absence."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SWIG's types are deprecated, and crash Python if that is an error
            with suppress(ModuleNotFoundError):
                return import_module("SoapySDR")
            return _load_from_system()
    except ImportError as error:
        raise RadioError(
            f"SoapySDR cannot be loaded ({error}); run `sudo apt-get install --no-install-recommends python3-soapysdr` "
            "and use the system's version of Python, or install conda-forge's soapysdr"
        ) from None


def load_modules(soapy: ModuleType, module: str | None) -> None:
    """One named module, or else the installed ones. Loading a module contacts no device."""
    if module is None:
        soapy.loadModules()
    elif not Path(module).is_file():
        raise RuntimeError(f"there is no module {module}")
    elif (problem := soapy.loadModule(module)) and not problem.endswith("already loaded"):
        raise RuntimeError(problem)


def versions() -> str:
    return f"SoapySDR {load_soapy().getLibVersion()}"


def _load_from_system() -> ModuleType:
    """Only the binding's two files, so that the system's other packages stay out of this environment."""
    for name in ("_SoapySDR", "SoapySDR"):
        spec = PathFinder.find_spec(name, SYSTEM_FOLDERS)
        if not (spec and spec.loader):
            raise ImportError(f"it is not installed for {_PYTHON}")
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return module
