"""Opens a bench, real or simulated, and closes it on every exit."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from controller import InputError
from firmware_iface.clock import WallClock
from sim.clock import SimClock
from sim.radio import SimRadio
from sim.world import World
from testbed.bench.file import Bench
from testbed.bench.sections import ROLES
from testbed.devices.boards import open_board
from testbed.devices.devices import Devices
from testbed.devices.radios.connect import open_radio
from testbed.devices.radios.radio import Radio
from testbed.devices.surface import Surface, load_surface
from testbed.devices.virtual_board import serve_board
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
            yield Rig(_open_real(bench, stack), surface, None)


def _open_simulated(bench: Bench, surface: Surface, seed: int, clock: SimClock, stack: ExitStack) -> Rig:
    world = build_world(bench, surface, clock, seed)

    served = stack.enter_context(serve_board(bench.surface, clock, world.latch, bench.faults.board_clock_error))
    settings = bench.surface.model_copy(update={"port": served.port})
    board = stack.enter_context(closing(open_board(settings, clock, served.open_port)))
    rng = np.random.default_rng([seed, 1])
    radios: dict[str, Radio] = {
        role: stack.enter_context(closing(SimRadio(world, role, getattr(bench.radios, role).tx_gain_db, clock, rng)))
        for role in ROLES
    }
    return Rig(Devices(radios, board, clock), surface, world)


def _open_real(bench: Bench, stack: ExitStack) -> Devices:
    """Tries every device, so that one report names all that failed."""
    uris = [getattr(bench.radios, role).uri for role in ROLES]
    if len(set(uris)) < len(uris):
        raise InputError(f"two roles share the radio {max(uris, key=uris.count)}; give each role its own uri")
    clock = WallClock()
    openers: dict[str, Callable[[], Any]] = {"board": partial(open_board, bench.surface, clock)}
    openers |= {role: partial(open_radio, bench, role) for role in ROLES}
    opened, errors = {}, []
    for name, opener in openers.items():
        try:
            opened[name] = stack.enter_context(closing(opener()))
        except (InputError, OSError) as error:
            errors.append(error)
    if errors:
        kind = InputError if all(isinstance(error, InputError) for error in errors) else OSError
        raise kind("\n".join(dict.fromkeys(map(str, errors))))
    board = opened.pop("board")
    for (role, radio), (other_role, other) in combinations(opened.items(), 2):
        if (serial := getattr(radio, "serial", "")) and serial == getattr(other, "serial", ""):
            raise InputError(f"the {role} and the {other_role} are one radio, {serial}; give each role its own")
    return Devices(opened, board, clock)
