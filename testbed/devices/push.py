"""Setting one pattern from a file."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from firmware_iface.clock import WallClock
from testbed.bench.file import load_bench
from testbed.bench.surface_settings import SurfaceSettings
from testbed.devices.boards import open_board
from testbed.files.tables import read_grid


def surface_settings(bench_file: Path | None, port: str | None, **changes: Any) -> SurfaceSettings:
    """The bench file's surface, or the default one, with the options that are not None."""
    surface = load_bench(bench_file).changed({f"surface.{key}": value for key, value in changes.items()}).surface
    return surface.model_copy(update={"port": port or surface.port})


def push_grid(path: Path, settings: SurfaceSettings) -> float:
    """Checks the whole grid before opening the port. Returns the seconds from sending it to its confirmation."""
    pattern = read_grid(path, "state", 0, 2**settings.bits - 1, (settings.rows, settings.columns)).ravel()
    clock = WallClock()
    with closing(open_board(settings, clock)) as board:
        start_s = clock.now_s()
        board.load(np.stack([pattern, pattern]))
        return clock.now_s() - start_s
