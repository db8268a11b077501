"""Opens as much of a bench as can be opened, and says what is wrong with the rest."""

from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from controller import InputError
from controller.states import ideal_table
from sim.iiod.settings import STOCK_LO_HZ
from testbed.bench.file import Bench
from testbed.devices.devices import Devices
from testbed.devices.instruments import port
from testbed.devices.instruments.scpi import ScpiDevice
from testbed.devices.radios import pluto_library, soapy_library
from testbed.devices.rig import open_devices, open_rig
from testbed.devices.surface import Surface, load_surface
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.settings import settings_of

LIBRARIES = {
    ("ip:", "usb:", "local:"): pluto_library.versions,
    ("soapy:",): soapy_library.versions,
    ("visa:",): port.versions,
}
"""By the uris that need them, what loads each and gives its version."""


@dataclass(frozen=True)
class Opened:
    acquirer: Acquirer
    """Its radios are those that could be opened."""
    has_board: bool
    has_states: bool
    """If not, the acquirer has two ideal ones, with which the links can still be checked."""
    has_source: bool
    """Whether an instrument's source opened, if the bench file names one."""


def open_what_works(bench: Bench, seed: int, stack: ExitStack) -> Generator[Finding, None, Opened | None]:
    surface = yield from _load_surface(bench)
    if bench.simulated:
        if not surface:
            return None
        devices = stack.enter_context(open_rig(bench, seed)).devices
        errors = dict[str, Exception]()
        yield Finding("ok", "devices", "bench", "simulated, because the bench file gives no addresses")
        if not bench.instrument and not STOCK_LO_HZ[0] <= bench.waveform.carrier_hz <= STOCK_LO_HZ[1]:
            message = "the carrier is out of a stock Pluto's range; real ones will need AD9364 mode (see docs/lab.md)"
            yield Finding("warning", "carrier", "bench", message)
    else:
        unusable = yield from _check_libraries(bench)
        devices, errors = open_devices(bench, stack, without=unusable)
        found = f"{bench.surface.board} on {bench.surface.address}, {bench.surface.geometry}"
        yield Finding("fault" if "board" in errors else "ok", "device", "board", str(errors.get("board", found)))
        for role in bench.roles:
            if role in unusable:
                yield Finding("skipped", "device", role, "it needs the libraries")
            elif role in errors:
                yield Finding("fault", "device", role, str(errors[role]))
            else:
                yield from _describe_device(bench, role, devices)
    geometry = bench.surface.geometry
    ideal = Surface((geometry.rows, geometry.columns), ideal_table(1), np.zeros(geometry.elements, bool))
    settings = settings_of(bench.changed({"loop.estimator": None}), surface or ideal)
    acquirer = Acquirer(devices, settings, notify=lambda warning: None)  # the findings say more than its warnings
    has_source = bool(devices.generator) or "source" not in bench.roles
    return Opened(acquirer, "board" not in errors, bool(surface), has_source)


def _describe_device(bench: Bench, role: str, devices: Devices) -> Findings:
    uri = getattr(bench.radios, role).uri
    device = devices.radios.get(role) or (devices.generator if role == "source" else devices.instrument)
    known = [f"{name} {value}" for name in ("serial", "firmware") if (value := getattr(device, name, ""))]
    known = [device.identity] if isinstance(device, ScpiDevice) else known
    tuned = [] if uri.startswith("python:") else [f"tuned to {bench.waveform.carrier_hz / 1e6:g} MHz"]
    yield Finding("ok", "device", role, ", ".join([uri, *known, *tuned]))
    for caution in getattr(device, "cautions", ()):
        yield Finding("warning", "device", role, caution)


def _load_surface(bench: Bench) -> Generator[Finding, None, Surface | None]:
    try:
        surface = load_surface(bench.surface, bench.waveform.carrier_hz)
    except InputError as error:
        yield Finding("fault", "states", "board", str(error))
        return None
    states = len(surface.table)
    carrier = f"{bench.waveform.carrier_hz / 1e6:g} MHz"
    if bench.surface.calibration or bench.surface.board == "open-source-ris":
        yield Finding("ok", "states", "board", f"{states} measured states at {carrier}")
    else:
        yield Finding("ok", "states", "board", f"{states} states, taken to be ideal at {carrier}: no calibration given")
    return surface


def _check_libraries(bench: Bench) -> Generator[Finding, None, list[str]]:
    """Returns the roles that cannot be opened for want of them."""
    unusable = []
    for schemes, versions in LIBRARIES.items():
        if roles := [role for role in bench.roles if getattr(bench.radios, role).uri.startswith(schemes)]:
            try:
                yield Finding("ok", "libraries", "bench", versions())
            except OSError as error:
                yield Finding("fault", "libraries", "bench", str(error))
                unusable += roles
    return unusable
