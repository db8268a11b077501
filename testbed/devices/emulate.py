"""A whole bench on loopback and in real time: virtual Plutos and a virtual board in one simulated room."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controller import InputError
from firmware_iface.clock import WallClock
from sim.iiod.pluto import VirtualPluto
from sim.iiod.server import Server
from sim.iiod.settings import STOCK_LO_HZ
from sim.world import World
from testbed.bench.file import Bench, load_bench, load_with_settings, parse_setting
from testbed.bench.presets import PRESETS
from testbed.bench.surface_settings import BAUDS
from testbed.bench.template import write_bench
from testbed.bench.topology import slot_count
from testbed.devices.radios.connect import VIRTUAL_SERIAL
from testbed.devices.surface import load_surface
from testbed.devices.virtual_board import ServedSurface, serve_board
from testbed.devices.virtual_world import build_world

# Rendering samples takes far longer than receiving them, so these are not a real bench's deadlines.
SWEEP_DEADLINE_MS, STEPPED_DEADLINE_MS = 5_000.0, 60_000.0
_USUAL = {"open-source-ris": PRESETS["open-source-ris"], "text": {"surface.board": "text", "surface.text.boot_ms": 0.0}}


@dataclass(frozen=True)
class Emulation:
    bench: Bench
    """With the addresses of the virtual devices, as a lab would write it."""
    world: World
    servers: dict[str, Server]
    """By role."""
    surface: ServedSurface


def bench_to_emulate(
    path: Path | None = None,
    board: str | None = None,
    coherence_ms: float | None = None,
    settings: Sequence[str] | None = None,
) -> Bench:
    """The simulated bench in a file, or the board's usual one. Unless either says otherwise, the room is still."""
    if board not in (None, *BAUDS):
        raise InputError(f"--board {board} cannot be emulated; choose from {', '.join(BAUDS)}")
    if path:
        bench = load_with_settings(path, settings)
    else:
        bench = Bench().changed(_USUAL.get(board or "", {}) | dict(map(parse_setting, settings or ())))
    if not bench.simulated:
        raise InputError(f"{path} names real devices; to emulate it, leave out the radios' uris and the surface's port")
    bench = bench.changed({"surface.board": board})
    if coherence_ms is None and "coherence_ms" not in bench.scene.model_fields_set:
        coherence_ms = math.inf
    changes = {"scene.coherence_ms": coherence_ms}
    if "deadline_ms" not in load_with_settings(path, settings).loop.model_fields_set:
        sweeps = bench.surface.board == "rislink" and len(bench.surface.ports) == 1 and bench.loop.sounding != "stepped"
        changes["loop.deadline_ms"] = SWEEP_DEADLINE_MS if sweeps else STEPPED_DEADLINE_MS
    return bench.changed(changes)


@contextmanager
def emulate(bench: Bench, seed: int = 0, one_radio: bool = False) -> Iterator[Emulation]:
    """Serves a simulated bench. The radios are stock ones unless its carrier needs the AD9364 setting."""
    if one_radio and slot_count(bench.topology) > 1:
        raise InputError("--one-radio needs a plain link; add --set topology=link")
    clock, carrier_hz = WallClock(), bench.waveform.carrier_hz
    world = build_world(bench, load_surface(bench.surface, carrier_hz), clock, seed)
    ad9364 = not STOCK_LO_HZ[0] <= carrier_hz <= STOCK_LO_HZ[1]
    with ExitStack() as stack:
        board = stack.enter_context(
            serve_board(
                bench.surface, clock, world.latch, bench.faults.board_clock_error, bench.faults.bridge_timer_ms / 1e3
            )
        )
        addresses: dict[str, Any] = dict(board.addresses)
        servers = {}
        for role in bench.roles:
            name = bench.roles[0] if one_radio else role
            if name == role:
                pluto = VirtualPluto(world, role, VIRTUAL_SERIAL + role, ad9364)
                servers[role] = stack.enter_context(closing(Server(pluto)))
            addresses |= {f"radios.{role}.uri": servers[name].uri, f"radios.{role}.serial": VIRTUAL_SERIAL + name}
        yield Emulation(bench.changed(addresses), world, servers, board)


def write_emulated(bench: Bench, path: Path, force: bool = False) -> None:
    """Replaces the file of an earlier emulation, whose ports are gone, but no other without `force`."""
    with suppress(InputError):
        force = force or (path.is_file() and load_bench(path).radios.source.serial == bench.radios.source.serial)
    write_bench(bench, path, overwrite=force)
