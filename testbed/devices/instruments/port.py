"""A connection to one instrument, through PyVISA."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module, metadata
from types import ModuleType
from typing import Protocol

from controller import InputError
from testbed.devices.instruments.instrument import InstrumentError

_INSTALL = "run `pip install pyvisa pyvisa-py`"


class Port(Protocol):
    """Raises TimeoutError when an answer is late, and another OSError when the connection fails."""

    def write(self, line: str) -> None: ...

    def read_line(self, timeout_s: float) -> bytes: ...

    def read_bytes(self, count: int, timeout_s: float) -> bytes: ...

    def close(self) -> None: ...


def load_pyvisa() -> ModuleType:
    try:
        return import_module("pyvisa")
    except ImportError as error:
        raise InstrumentError(f"PyVISA is not installed ({error}); {_INSTALL}") from None


def versions() -> str:
    load_pyvisa()
    return f"PyVISA {metadata.version('pyvisa')}"


def check_uri(uri: str, role: str) -> str:
    """The VISA resource. It must be one instrument's whole address, since nothing is searched for."""
    resource, pyvisa = uri.removeprefix("visa:").strip(), load_pyvisa()
    if resource.upper().startswith("RSNRP::"):
        raise InputError(
            f"the {role}'s uri {uri!r} is an NRP-Z sensor's, which needs its maker's own library; read it in a "
            'function that returns dBm, and give uri = "python:module:function" (see docs/other-gear.md)'
        )
    with suppress(ValueError):
        if not set("?*") & set(resource) and pyvisa.rname.parse_resource_name(resource):
            return resource
    raise InputError(
        f"the {role}'s uri {uri!r} does not name one instrument; write its VISA resource, as in "
        "visa:TCPIP::HOST::5025::SOCKET or visa:TCPIP::HOST::hislip0::INSTR"
    )


class VisaPort:
    """Over the VISA library that is installed, or else over PyVISA-py."""

    def __init__(self, resource: str, timeout_s: float) -> None:
        self._pyvisa = load_pyvisa()
        try:
            manager = self._pyvisa.ResourceManager()
        except (ValueError, OSError):
            raise OSError(f"there is no VISA library; {_INSTALL}") from None
        with self._as_os_errors():
            timeout_ms = round(timeout_s * 1e3)
            self._resource = manager.open_resource(
                resource, open_timeout=timeout_ms, timeout=timeout_ms, read_termination="\n", write_termination="\n"
            )

    def write(self, line: str) -> None:
        with self._as_os_errors():
            self._resource.write(line)

    def read_line(self, timeout_s: float) -> bytes:
        with self._as_os_errors():
            self._resource.timeout = timeout_s * 1e3
            return self._resource.read_raw()

    def read_bytes(self, count: int, timeout_s: float) -> bytes:
        with self._as_os_errors():
            self._resource.timeout = timeout_s * 1e3
            return self._resource.read_bytes(count)

    def close(self) -> None:
        with suppress(OSError), self._as_os_errors():
            self._resource.close()

    @contextmanager
    def _as_os_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            raise
        except Exception as error:  # PyVISA's are not OSErrors, and PyVISA-py raises bare ones
            late = getattr(error, "error_code", None) == self._pyvisa.constants.StatusCode.error_timeout
            raise (TimeoutError if late else OSError)(" ".join(str(error).split())) from None
