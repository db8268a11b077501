"""A whole bench on loopback and in real time: virtual radios or instruments and a virtual board in one room."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller import InputError
from firmware_iface.clock import WallClock
from sim.iiod.pluto import VirtualPluto
from sim.iiod.server import Server
from sim.iiod.settings import STOCK_LO_HZ
from sim.scpi.ports import ScpiServer
from sim.soapy.build import build_module
from sim.soapy.radio import FAMILIES, VirtualSoapyRadio
from sim.soapy.server import SoapyServer
from sim.world import World
from testbed.bench.file import Bench, load_bench, load_with_settings, parse_setting
from testbed.bench.presets import PRESETS
from testbed.bench.surface_settings import BAUDS
from testbed.bench.template import write_bench
from testbed.bench.topology import job_of
from testbed.devices.radios.connect import VIRTUAL_SERIAL
from testbed.devices.radios.soapy_library import load_soapy
from testbed.devices.surface import load_surface
from testbed.devices.virtual_board import ServedSurface, serve_board_in
from testbed.devices.virtual_instruments import at_scene_levels, build_instruments
from testbed.devices.virtual_world import build_world

# Rendering samples takes far longer than receiving them, so these are not a real bench's deadlines.
SWEEP_DEADLINE_MS, STEPPED_DEADLINE_MS = 5_000.0, 60_000.0
GEARS = ("pluto", "soapy", "analyser")
SOAPY_FAMILIES = {"source": "hackrf", "relay": "usrp", "destination": "lime"}  # so that one bench has every habit
_USUAL = {"open-source-ris": PRESETS["open-source-ris"], "text": {"surface.board": "text", "surface.text.boot_ms": 0.0}}


@dataclass(frozen=True)
class Emulation:
    bench: Bench
    """With the addresses of the virtual devices, as a lab would write it."""
    world: World
    servers: dict[str, Any]
    """By role."""
    surface: ServedSurface


def bench_to_emulate(
    path: Path | None = None,
    board: str | None = None,
    coherence_ms: float | None = None,
    settings: Sequence[str] | None = None,
    gear: str | None = None,
) -> Bench:
    """The simulated bench in a file, or the board's usual one. Unless either says otherwise, the room is still."""
    if board not in (None, *BAUDS):
        raise InputError(f"--board {board} cannot be emulated; choose from {', '.join(BAUDS)}")
    if gear not in (None, *GEARS):
        raise InputError(f"--gear {gear} cannot be emulated; choose from {', '.join(GEARS)}")
    if gear == "analyser" and not (path and load_bench(path).instrument):
        settings = ["topology=link", "instrument.kind=network-analyser", *(settings or ())]
    if path:
        bench = load_with_settings(path, settings)
    else:
        bench = Bench().changed(_USUAL.get(board or "", {}) | dict(map(parse_setting, settings or ())))
    if not bench.simulated:
        raise InputError(f"{path} names real devices; to emulate it, leave out the radios' uris and the surface's port")
    if bench.instrument and gear not in (None, "analyser"):
        raise InputError(f"--gear {gear} serves radios, and this bench has an [instrument]; leave out one of the two")
    bench = bench.changed({"surface.board": board})
    if coherence_ms is None and "coherence_ms" not in bench.scene.model_fields_set:
        coherence_ms = math.inf
    changes = {"scene.coherence_ms": coherence_ms}
    if "deadline_ms" not in load_with_settings(path, settings).loop.model_fields_set:
        sweeps = bench.surface.board == "rislink" and len(bench.surface.ports) == 1 and bench.loop.sounding != "stepped"
        changes["loop.deadline_ms"] = SWEEP_DEADLINE_MS if sweeps else STEPPED_DEADLINE_MS
    return bench.changed(changes)


@contextmanager
def emulate(bench: Bench, seed: int = 0, one_radio: bool = False, gear: str | None = None) -> Iterator[Emulation]:
    """Serves a simulated bench: its instrument if it has one, or else radios of the kind `gear`."""
    if one_radio and bench.topology != "link":
        raise InputError("--one-radio needs a plain link; add --set topology=link")
    clock, carrier_hz = WallClock(), bench.waveform.carrier_hz
    world = build_world(bench, load_surface(bench.surface, carrier_hz), clock, seed)
    with ExitStack() as stack:
        board = stack.enter_context(serve_board_in(world, bench.surface))
        if bench.instrument:
            servers, keys = _serve_instruments(bench, world, seed, stack)
        else:
            servers, keys = _serve_radios(bench, world, seed, stack, one_radio, gear)
        yield Emulation(bench.changed({**board.addresses, **keys}), world, servers, board)


def _serve_radios(
    bench: Bench, world: World, seed: int, stack: ExitStack, one_radio: bool, gear: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The servers by role, and the bench file's keys. Plutos are stock ones unless the carrier needs an AD9364."""
    servers, keys = dict[str, Any](), dict[str, Any]()
    for number, role in enumerate(bench.roles):
        name = bench.roles[0] if one_radio else role
        if name == role and gear == "soapy":
            family, rng = (
                FAMILIES["usrp" if one_radio else SOAPY_FAMILIES[job_of(role)]],
                np.random.default_rng([seed, 1, number]),
            )
            radio = VirtualSoapyRadio(world, role, VIRTUAL_SERIAL + role, family, rng)
            servers[role] = stack.enter_context(closing(SoapyServer(radio, build_module(load_soapy().getABIVersion()))))
            low_db, high_db = family.tx_gains_db
            keys[f"radios.{role}.tx_gain_db"] = max(high_db + getattr(bench.radios, role).tx_gain_db, low_db)
        elif name == role:
            ad9364 = not STOCK_LO_HZ[0] <= bench.waveform.carrier_hz <= STOCK_LO_HZ[1]
            servers[role] = stack.enter_context(
                closing(Server(VirtualPluto(world, role, VIRTUAL_SERIAL + role, ad9364)))
            )
        keys |= {f"radios.{role}.uri": servers[name].uri, f"radios.{role}.serial": VIRTUAL_SERIAL + name}
    return servers, keys


def _serve_instruments(
    bench: Bench, world: World, seed: int, stack: ExitStack
) -> tuple[dict[str, Any], dict[str, Any]]:
    instruments, levels = build_instruments(bench, world, seed), at_scene_levels(bench)
    served = {
        instrument: stack.enter_context(closing(ScpiServer(instrument))) for instrument in {*instruments.values()}
    }
    keys: dict[str, Any] = {f"instrument.{key}": getattr(levels, key) for key in ("kind", "power_dbm", "noise_dbm")}
    for role, instrument in instruments.items():
        keys |= {f"radios.{role}.uri": served[instrument].uri, f"radios.{role}.serial": instrument.serial}
    return {role: served[instrument] for role, instrument in instruments.items()}, keys


def write_emulated(bench: Bench, path: Path, force: bool = False) -> None:
    """Replaces the file of an earlier emulation, whose ports are gone, but no other without `force`."""
    with suppress(InputError):
        force = force or (path.is_file() and (load_bench(path).radios.source.serial or "").startswith(VIRTUAL_SERIAL))
    write_bench(bench, path, overwrite=force)
