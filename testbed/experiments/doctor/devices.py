"""Opens as much of a bench as can be opened, and says what is wrong with the rest."""

from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from controller import InputError
from firmware_iface import Board
from firmware_iface.clock import Clock, WallClock
from sim.iiod.settings import STOCK_LO_HZ
from testbed.bench.file import Bench
from testbed.bench.sections import ROLES
from testbed.devices.boards import open_board
from testbed.devices.radios.connect import open_radio
from testbed.devices.radios.pluto import WrongRadio
from testbed.devices.radios.pluto_library import versions
from testbed.devices.radios.radio import Radio
from testbed.devices.rig import open_rig
from testbed.devices.surface import Surface, load_surface
from testbed.experiments.doctor.finding import Finding, Findings


@dataclass
class Opened:
    clock: Clock = field(default_factory=WallClock)
    radios: dict[str, Radio] = field(default_factory=dict)
    board: Board | None = None
    surface: Surface | None = None


def open_devices(bench: Bench, seed: int, stack: ExitStack) -> Generator[Finding, None, Opened]:
    opened = Opened()
    yield from _load_surface(bench, opened)
    if not bench.simulated:
        yield from _open_board(bench, opened, stack)
        yield from _open_radios(bench, opened, stack)
    elif opened.surface:
        devices = stack.enter_context(open_rig(bench, seed)).devices
        opened = Opened(devices.clock, devices.radios, devices.board, opened.surface)
        yield Finding("ok", "devices", "bench", "simulated, because the bench file gives no addresses")
        if not STOCK_LO_HZ[0] <= bench.waveform.carrier_hz <= STOCK_LO_HZ[1]:
            message = "the carrier is out of a stock Pluto's range; real ones will need AD9364 mode (see docs/lab.md)"
            yield Finding("warning", "carrier", "bench", message)
    return opened


def _load_surface(bench: Bench, opened: Opened) -> Findings:
    try:
        opened.surface = load_surface(bench.surface, bench.waveform.carrier_hz)
    except InputError as error:
        yield Finding("fault", "states", "board", str(error))
        return
    states, carrier = len(opened.surface.table), f"{bench.waveform.carrier_hz / 1e6:g} MHz"
    if bench.surface.calibration or bench.surface.board == "open-source-ris":
        yield Finding("ok", "states", "board", f"{states} measured states at {carrier}")
    else:
        yield Finding("ok", "states", "board", f"{states} states, taken to be ideal at {carrier}: no calibration given")


def _open_board(bench: Bench, opened: Opened, stack: ExitStack) -> Findings:
    settings = bench.surface
    try:
        opened.board = stack.enter_context(closing(open_board(settings, opened.clock)))
    except (InputError, OSError) as error:
        yield Finding("fault", "device", "board", str(error))
    else:
        yield Finding("ok", "device", "board", f"{settings.board} on {settings.port}, {settings.geometry}")


def _open_radios(bench: Bench, opened: Opened, stack: ExitStack) -> Findings:
    uris = {role: getattr(bench.radios, role).uri for role in ROLES}
    unusable = [role for role in ROLES if not uris[role].startswith("tcp://")]
    if unusable:
        try:
            yield Finding("ok", "libraries", "bench", versions())
            unusable = []
        except OSError as error:
            yield Finding("fault", "libraries", "bench", str(error))
    owners: dict[str, str] = {}  # by address, and by serial number
    for role, uri in uris.items():
        if owners.setdefault(uri, role) != role:
            yield _shared(owners[uri], role, uri)
        elif role in unusable:
            yield Finding("skipped", "device", role, "it needs the libraries")
        else:
            yield from _open_radio(bench, role, owners, opened, stack)


def _open_radio(bench: Bench, role: str, owners: dict[str, str], opened: Opened, stack: ExitStack) -> Findings:
    radio, problem = None, None
    try:
        radio = open_radio(bench, role)
        stack.callback(radio.close)
        serial = getattr(radio, "serial", "")
    except (InputError, OSError) as error:
        problem, serial = str(error), error.serial if isinstance(error, WrongRadio) else ""
    if serial and owners.setdefault(serial, role) != role:
        yield _shared(owners[serial], role, f"serial number {serial}")
    elif radio is None:
        yield Finding("fault", "device", role, str(problem))
    else:
        opened.radios[role] = radio
        where = getattr(bench.radios, role).uri + (f", serial {serial}" if serial else "")
        yield Finding("ok", "device", role, f"{where}, tuned to {bench.waveform.carrier_hz / 1e6:g} MHz")


def _shared(first: str, second: str, radio: str) -> Finding:
    return Finding(
        "fault",
        "device",
        second,
        f"two roles on one radio: the {first} and the {second} are the same radio, {radio}; give each its own uri. "
        "Plutos all ship with one IP address, so each needs its own subnet (see docs/lab.md)",
    )
