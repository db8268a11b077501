"""Setting one pattern from a file."""

from contextlib import closing
from pathlib import Path

import numpy as np

from firmware_iface.clock import WallClock
from testbed.bench.surface import SurfaceSettings
from testbed.surface import open_board
from testbed.tables import read_grid


def push_grid(path: Path, settings: SurfaceSettings) -> float:
    """Checks the whole grid before opening the port. Returns the seconds from sending it to its confirmation."""
    pattern = read_grid(path, "state", 0, 2**settings.bits - 1, (settings.rows, settings.columns)).ravel()
    clock = WallClock()
    with closing(open_board(settings, clock)) as board:
        start_s = clock.now_s()
        board.load(np.stack([pattern, pattern]))
        return clock.now_s() - start_s
