"""Opens a bench, real or simulated, and closes it on every exit."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from controller import InputError
from firmware_iface import Board
from firmware_iface.clock import WallClock
from sim.clock import SimClock
from sim.radio import SimRadio
from sim.scpi.ports import SimPort
from sim.world import World
from testbed.bench.file import Bench
from testbed.devices.boards import open_board
from testbed.devices.devices import AbsentBoard, Devices, sort_devices
from testbed.devices.instruments.scpi import open_scpi
from testbed.devices.radios.connect import identity_of, open_radio
from testbed.devices.radios.radio import Radio, RadioError
from testbed.devices.surface import Surface, load_surface
from testbed.devices.virtual_board import serve_board_in
from testbed.devices.virtual_instruments import at_scene_levels, build_instruments
from testbed.devices.virtual_world import build_world


@dataclass(frozen=True)
class Rig:
    devices: Devices
    surface: Surface
    world: World | None
    """The simulated truth. It goes to the scorer, never to the loop."""


@contextmanager
def open_rig(bench: Bench, seed: int = 0, charge_host: bool = True) -> Iterator[Rig]:
    """With `charge_host=False` a simulated bench charges no computing time, so that a seed repeats exactly."""
    surface = load_surface(bench.surface, bench.waveform.carrier_hz)
    with ExitStack() as stack:
        if bench.simulated:
            yield _open_simulated(bench, surface, seed, SimClock(charge_host), stack)
        else:
            yield Rig(_open_every_device(bench, stack), surface, None)


def _open_simulated(bench: Bench, surface: Surface, seed: int, clock: SimClock, stack: ExitStack) -> Rig:
    world = build_world(bench, surface, clock, seed)

    served = stack.enter_context(serve_board_in(world, bench.surface))
    board = stack.enter_context(closing(open_board(served.settings, clock, served.open_port)))
    if bench.instrument:
        return Rig(
            sort_devices(_open_simulated_instruments(bench, world, clock, seed, stack), board, clock), surface, world
        )
    rng = np.random.default_rng([seed, 1])
    radios: dict[str, Radio] = {}
    for role in bench.roles:
        settings = getattr(bench.radios, role)
        radio = SimRadio(world, role, settings.tx_gain_db, clock, rng, RadioError, settings.stream_limit_hz)
        radios[role] = stack.enter_context(closing(radio))
    return Rig(Devices(radios, board, clock), surface, world)


def _open_simulated_instruments(
    bench: Bench, world: World, clock: SimClock, seed: int, stack: ExitStack
) -> dict[str, Any]:
    virtual, settings = build_instruments(bench, world, seed), at_scene_levels(bench)
    drivers = {}
    for role in ("destination",) if virtual["source"] is virtual["destination"] else bench.roles:
        connect = partial(SimPort, virtual[role], clock)
        driver = open_scpi(getattr(bench.radios, role), bench.waveform, role, settings, connect=connect)
        drivers[role] = stack.enter_context(closing(driver))
    return drivers


def _open_every_device(bench: Bench, stack: ExitStack) -> Devices:
    """Tries every device, so that one report names all that failed."""
    if clashes := _clashes(bench, {role: identity_of(getattr(bench.radios, role), role) for role in bench.roles}):
        raise next(iter(clashes.values()))
    devices, errors = open_devices(bench, stack)
    if errors:
        kind = InputError if all(isinstance(error, InputError) for error in errors.values()) else OSError
        raise kind("\n".join(dict.fromkeys(map(str, errors.values()))))
    return devices


def open_devices(bench: Bench, stack: ExitStack, without: Collection[str] = ()) -> tuple[Devices, dict[str, Exception]]:
    """As much of a real bench as can be opened, and what is wrong with the rest: by role, or under `board`.

    A radio that failed is left out, and a board that failed raises its error at every call.
    """
    clock, radios = WallClock(), dict[str, Any]()
    uris = {role: identity_of(getattr(bench.radios, role), role) for role in bench.roles}
    errors: dict[str, Exception] = {}
    board: Board
    try:
        board = stack.enter_context(closing(open_board(bench.surface, clock)))
    except (InputError, OSError) as error:
        errors["board"], board = error, AbsentBoard(error)
    errors |= _clashes(bench, uris)
    serials = {}
    for role in (role for role in bench.roles if role not in errors and role not in without):
        twin = next((other for other in radios if uris[other] == uris[role]), None)
        try:
            radios[role] = (
                radios[twin] if twin else stack.enter_context(closing(open_radio(bench, role, may_rest=True)))
            )
            serial = "" if twin else getattr(radios[role], "serial", "")
        except (InputError, OSError) as error:
            errors[role], serial = error, getattr(error, "serial", "")
        serials[role] = serial and f"serial number {serial}"
    errors |= _clashes(bench, serials, may_share=False)
    errors |= _mismatches(bench, radios)
    return sort_devices({role: radio for role, radio in radios.items() if role not in errors}, board, clock), errors


def _mismatches(bench: Bench, opened: dict[str, Any]) -> dict[str, Exception]:
    """Whether a user's factory gives a radio or a power shows only once it has been called."""
    if "destination" not in opened:
        return {}
    uri, is_radio = bench.radios.destination.uri, hasattr(opened["destination"], "capture")
    if is_radio and (bench.radios.source.uri or "visa:").startswith("visa:"):
        return {"destination": InputError(f"{uri} is a radio, so it needs pilots; give a radio's radios.source.uri")}
    if not is_radio and bench.topology != "link":
        return {"destination": InputError(f'{uri} reads a power, which serves only with topology = "link"')}
    return {}


def _clashes(bench: Bench, identities: dict[str, str], may_share: bool = True) -> dict[str, Exception]:
    """An error for each role whose radio an earlier role has. On a plain link, one radio may both send and listen."""
    is_link = bench.topology == "link"
    cure = "give both the same uri" if is_link else "give each its own uri"
    return {
        second: InputError(
            f"two roles on one radio: the {first} and the {second} are the same radio, {identity}; {cure}. "
            + (
                "Radios of one factory are told apart by their keys serial, or by the role if the factory takes it"
                if identity.startswith("python:")
                else "Plutos all ship with one IP address, so each needs its own subnet (see docs/lab.md)"
            )
        )
        for (first, identity), (second, other) in combinations(identities.items(), 2)
        if identity and identity == other and not (is_link and may_share)
    }
