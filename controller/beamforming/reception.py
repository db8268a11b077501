"""The problem that `beamform` hands to its searches."""

import time
from typing import NamedTuple

import numpy as np

from controller.objective import Worth


class Reception(NamedTuple):
    """K receivers that hear one sender, on N subcarriers, through M elements."""

    direct: np.ndarray
    """(K, N) gains over the noise, contiguous."""
    cascaded: np.ndarray
    """(K, N, M), contiguous."""
    worth: Worth
    table: np.ndarray | None
    """Each state's reflection, or None for continuous phases."""
    start: np.ndarray | None
    """An (M,) reflection that the surface can take."""
    deadline_s: float
    """On the `time.perf_counter` clock."""
    seed: int

    @property
    def rows(self) -> np.ndarray:
        """(K N, M): `cascaded` with the receivers end to end."""
        return self.cascaded.reshape(self.direct.size, -1)

    @property
    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline_s

    def fields(self, reflections: np.ndarray) -> np.ndarray:
        """(..., K N) complex amplitudes under (..., M) reflections."""
        return reflections @ self.rows.T + self.direct.ravel()

    def worth_of_fields(self, fields: np.ndarray) -> np.ndarray:
        return self.worth((np.abs(fields) ** 2).reshape(*fields.shape[:-1], *self.direct.shape))

    def values(self, reflections: np.ndarray) -> np.ndarray:
        """(...) the objective under (..., M) reflections."""
        return self.worth_of_fields(self.fields(reflections))
