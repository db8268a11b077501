"""Complex float32 matrices whose rows are cut into blocks of 16 lanes, and the two products that the solver needs."""

import numpy as np

from controller.kernels.cache import allocating, kernel
from controller.kernels.lanes import LANES, complex_zeros, every, multiply_add, total


@kernel
def blocks(size: int) -> int:
    return (size + LANES - 1) // LANES


@allocating
def zero_rows(rows: int, width: int) -> np.ndarray:
    """A matrix in lanes, of `width` blocks a row."""
    return complex_zeros(rows * width).reshape((rows, width))


@kernel
def project(left: np.ndarray, count: int, right: np.ndarray, result: np.ndarray) -> None:
    """result[:count] = left[:count] @ right.T, for `left` and `right` in lanes."""
    for column in range(len(right)):
        for row in range(count):
            product = left[row, 0] * right[column, 0]
            for block in range(1, right.shape[1]):
                product = multiply_add(left[row, block], right[column, block], product)
            result[row, column] = total(product)


@kernel
def combine(weights: np.ndarray, count: int, rows: np.ndarray, result: np.ndarray) -> None:
    """result[:count] = weights[:count] @ rows, for `rows` and `result` in lanes."""
    for block in range(rows.shape[1]):
        for row in range(count):
            mixture = every(0j)
            for index in range(len(rows)):
                mixture = multiply_add(weights[row, index], rows[index, block], mixture)
            result[row, block] = mixture
