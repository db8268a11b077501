"""Setting one pattern from a file."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from controller import InputError
from firmware_iface.clock import WallClock
from testbed.bench.file import load_surface_settings
from testbed.bench.surface_settings import SurfaceSettings
from testbed.devices.boards import open_board
from testbed.files.tables import read_grid


def surface_settings(
    bench_file: Path | None, ports: Sequence[str], settings: Sequence[str] = (), **changes: Any
) -> SurfaceSettings:
    """The bench file's surface, or the default one, with `--set` and the options that are not None."""
    surface = load_surface_settings(bench_file, settings, {f"surface.{key}": value for key, value in changes.items()})
    if ports and len(ports) != len(surface.ports):
        raise InputError(
            f"--port is given {len(ports)} time{'s' * (len(ports) > 1)} for {len(surface.ports)} "
            f"board{'s' * (len(surface.ports) > 1)}; give it once for each of surface.panels, in their order"
        )
    return surface.model_copy(update=surface.port_changes(ports)) if ports else surface


def push_grid(path: Path, settings: SurfaceSettings) -> float:
    """Checks the whole grid before opening the port. Returns the seconds from sending it to its confirmation."""
    pattern = read_grid(path, "state", 0, 2**settings.bits - 1, (settings.rows, settings.columns)).ravel()
    clock = WallClock()
    with closing(open_board(settings, clock)) as board:
        start_s = clock.now_s()
        board.load(np.stack([pattern, pattern]))
        return clock.now_s() - start_s
