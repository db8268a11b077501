"""The bench's RIS: what its elements reflect."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller import InputError
from controller.states import ideal_table
from testbed.bench.calibration_file import open_source_ris_table, read_calibration
from testbed.bench.surface_settings import SurfaceSettings


@dataclass(frozen=True, eq=False)
class Surface:
    """Elements are in row-major order, as seen from the front."""

    shape: tuple[int, int]
    table: np.ndarray
    """The complex reflection of each state. A calibration may list fewer than 2**bits."""
    dead: np.ndarray
    """(M,) bool: those that stay in state 0, because they are dead or not in use."""

    def random_patterns(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, M) states, with 0 for the dead."""
        return rng.integers(len(self.table), size=(count, len(self.dead))) * ~self.dead


def load_surface(settings: SurfaceSettings, carrier_hz: float) -> Surface:
    dead = np.zeros((settings.rows, settings.columns), bool)
    for row, column in settings.dead:
        dead[row - 1, column - 1] = True
    if settings.active_elements:
        dead.flat[_outwards(dead)[settings.active_elements :]] = True
    return Surface((settings.rows, settings.columns), _table(settings, carrier_hz), dead.ravel())


def _outwards(dead: np.ndarray) -> np.ndarray:
    """The live elements from the centre outwards, in squares, so that on 8 x 8 the first 16 are a block of 4 x 4."""
    offsets = np.abs(np.indices(dead.shape).reshape(2, -1) - (np.array(dead.shape)[:, None] - 1) / 2)
    order = np.lexsort((offsets.sum(axis=0), offsets.max(axis=0)))
    return order[~dead.flat[order]]


def _table(settings: SurfaceSettings, carrier_hz: float) -> np.ndarray:
    if not settings.calibration:
        return open_source_ris_table(carrier_hz) if settings.board == "open-source-ris" else ideal_table(settings.bits)
    table = read_calibration(
        Path(settings.calibration), carrier_hz, settings.calibration_columns, settings.calibration_rows
    )
    if (needed := (len(table) - 1).bit_length()) != settings.bits:
        raise InputError(
            f"{settings.calibration} lists {len(table)} states, which means bits = {needed}, but surface.bits is "
            f"{settings.bits}; correct one of them"
        )
    return table
