"""Sorting for kernels."""

import numpy as np

from controller.kernels.arrays import empty
from controller.kernels.cache import allocating


@allocating
def argsort(keys: np.ndarray) -> np.ndarray:
    """argsort by Shell's method, which compiles in a tenth of the time of numba's own."""
    order = empty(len(keys), np.int64)
    for index in range(len(keys)):
        order[index] = index
    gap = len(keys)
    while gap > 1:
        gap = (gap + 1) // 3 if gap > 4 else 1
        for index in range(gap, len(keys)):
            moved, place = order[index], index
            while place >= gap and keys[order[place - gap]] > keys[moved]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moved
    return order
