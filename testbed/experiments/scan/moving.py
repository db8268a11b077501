"""Getting to each position of a scan: by the user's function, by a person, or in the simulated room."""

import inspect
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from controller import InputError
from controller.plugins import load_function
from testbed.bench.file import Bench
from testbed.devices.virtual_world import layout_of
from testbed.experiments.scan.positions import AXES, describe
from testbed.records.scan_record import Position

Move = Callable[[Position], None]
"""Returns once the bench stands at the position."""


def mover(bench: Bench, positions: Sequence[Position], name: str | None, notify: Callable[[str], None]) -> Move:
    """The function `name`. Without one, a person moves a real bench, and nobody need move a simulated one."""
    if bench.simulated and not _moves_in_room(bench, positions[0]):
        notify(
            "Warning: nothing moves in this simulated room, so the positions are only labels. The columns x_m, y_m "
            "and z_m move the destination in a room by geometry, such as --set scene.preset=room."
        )
    if name:
        return _by_function(name, positions[0])
    return (lambda position: None) if bench.simulated else (lambda position: _by_person(position, notify))


def bench_at(bench: Bench, position: Position) -> Bench:
    """The simulated bench with its destination, or a broadcast's first receiver, at the position's coordinates."""
    if not _moves_in_room(bench, position):
        return bench
    places_m = layout_of(bench).radios_m
    receivers = [link.receiver for link in bench.all_links]
    moved = "destination" if bench.topology == "relay" else receivers[0]
    place_m = [position.get(axis, old) for axis, old in zip(AXES, places_m[moved].tolist(), strict=True)]
    changes = {"scene.destination_m": place_m}
    if bench.topology != "relay" and receivers != ["destination"]:
        changes = {"scene.receivers_m": [place_m, *(places_m[name].tolist() for name in receivers[1:])]}
    try:
        layout_of(bench := bench.changed(changes))
    except InputError as error:
        raise InputError(f"at {describe(position)}: {str(error).removeprefix('the options: ')}") from None
    return bench


def _moves_in_room(bench: Bench, position: Position) -> bool:
    by_geometry = bench.simulated and bench.scene.propagation == "geometry" and not bench.scene.channels
    return by_geometry and any(axis in position for axis in AXES)


def _by_function(name: str, example: Position) -> Move:
    function = load_function(name, "mover", keep_folder=True)
    try:
        with suppress(ValueError):  # a compiled function may not tell its signature
            inspect.signature(function).bind(**example)
    except TypeError as error:
        raise InputError(
            f"--move {name} cannot take the columns {', '.join(example)} as keywords ({error}); "
            "name its parameters after them, and add **others for the rest"
        ) from None

    def move(position: Position) -> None:
        try:
            function(**position)
        except (Exception, SystemExit) as error:  # sys.exit(0) must not pass for a finished scan
            raise InputError(f"--move {name} raised {type(error).__name__} at {describe(position)}: {error}") from error

    return move


def _by_person(position: Position, notify: Callable[[str], None]) -> None:
    notify(f"Move to {describe(position)}, and press Enter. The transmitters are off until then.")
    if not (sys.stdin and sys.stdin.readline()):
        raise InputError("nobody can press Enter, since the input has ended; run this in a terminal, or give --move")
