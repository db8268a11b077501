"""What stands in for numba's own functions, to save compiling, against Python and NumPy."""

import gc
import itertools

import numba
import numpy as np

from controller.kernels.arrays import empty, view, zeros
from controller.kernels.cache import kernel
from controller.kernels.compiling import LeanPipeline, lean_compiler


@kernel
def spread(whole, single, double):
    return max(whole, single, double), min(whole, 2), min(single, double)


def compiled(function, *example):
    dispatcher = numba.njit(pipeline_class=LeanPipeline)(function)
    with lean_compiler():
        dispatcher(*example)
    return dispatcher


def test_max_and_min_are_pythons():
    run = compiled(lambda whole, single, double: spread(whole, single, double), 1, np.float32(1), 1.0)
    for numbers in itertools.product((-3, 5), np.float32([-4.5, 7]), (-np.inf, 6.25)):
        assert run(*numbers) == spread.py_func(*numbers)


def test_arrays_are_numpys():
    def make(rows):
        vector = empty(2, np.complex64)
        vector[0], vector[1] = 1 + 2j, 3 + 4j
        return zeros((rows, 3, 2), np.complex128), view(vector, np.float32)

    block, parts = compiled(make, 1)(4)
    assert (block.shape, block.strides, block.any()) == ((4, 3, 2), (96, 32, 16), False)
    assert parts.tolist() == [1, 2, 3, 4]


def test_the_users_own_numba_code_is_left_alone():
    compiled(lambda number: number + 1, 1)
    assert gc.isenabled()
    assert numba.cfunc("f8(f8)")(lambda number: abs(number) ** 0.5).ctypes(-4.0) == 2
