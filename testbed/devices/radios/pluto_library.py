"""Loading pyadi-iio, which works only with one pairing of libiio and its Python binding."""

import sys
from importlib import import_module, metadata
from types import ModuleType

from testbed.devices.radios.radio import RadioError

BINDING = "0.25"
_INSTALL_EXTRA = f'pip install pyadi-iio "pylibiio=={BINDING}"'
_RELEASE = "version 0.25 from github.com/analogdevicesinc/libiio/releases"
_INSTALL_LIBRARY = {
    "linux": f"run `sudo apt-get install libiio0` (without apt, install {_RELEASE})",
}.get(sys.platform, f"install {_RELEASE}")


def load_adi() -> ModuleType:
    """The module `adi`, or a RadioError with the command that cures its absence."""
    try:
        version = import_module("iio").version
        if version[0] < 1:
            return import_module("adi")
    except ImportError as error:
        raise RadioError(f"the Pluto driver is not installed ({error}); run `{_INSTALL_EXTRA}`") from None
    except (OSError, AttributeError, TypeError) as error:  # the binding found no C library, or the wrong one
        if _binding_is_too_new():
            raise RadioError(f"pylibiio 1.x is not supported; run `{_INSTALL_EXTRA}`") from None
        raise RadioError(f"libiio 0.x is missing, or a 1.x hides it ({error}); {_INSTALL_LIBRARY}") from None
    raise RadioError(
        f"libiio {version[0]}.{version[1]} is not supported, because it cannot promise fresh samples; "
        f"remove it, {_INSTALL_LIBRARY}, and run `{_INSTALL_EXTRA}`"
    )


def check_port_is_understood(uri: str) -> None:
    """libiio 0.23 and older take HOST:PORT for a name, and then search the network for it."""
    load_adi()
    major, minor, _ = import_module("iio").version
    if (major, minor) < (0, 24):
        raise RadioError(
            f"libiio {major}.{minor} cannot open {uri}: an address with a port, which `emulate` needs, takes 0.24 or "
            f"later; install {_RELEASE}"
        )


def versions() -> str:
    """Of the libraries that `load_adi` loads."""
    adi, (major, minor, _) = load_adi(), import_module("iio").version
    return f"pyadi-iio {adi.__version__}, libiio {major}.{minor}"


def _binding_is_too_new() -> bool:
    try:
        return not metadata.version("pylibiio").startswith("0.")
    except metadata.PackageNotFoundError:
        return False
