import platform
import re

import numba
import numpy as np
import pytest

from controller.kernels import lanes, slot
from controller.kernels.lanes import LANES, complex_zeros, count_from, dot, load, log2, pick, store
from tests.controller.problems import normal


@numba.njit
def multiply(matrix, vectors, results):
    vector, result = complex_zeros(len(vectors)), complex_zeros(len(results))
    for column in range(len(vectors)):
        vector[column] = load(vectors[column], 0)
    slot.multiply(matrix, vector, result)
    for row in range(len(results)):
        store(results[row], 0, result[row])


def product(rows, columns):
    rng = np.random.default_rng(0)
    matrix, vectors = normal(rng, rows, columns).astype("c8"), normal(rng, columns, LANES).astype("c8")
    results = np.empty((rows, LANES), "c8")
    multiply(matrix, vectors, results)
    return results, matrix @ vectors


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (3, 8), (4, 5), (11, 7)])
def test_the_product_in_lanes_is_numpys(rows, columns):
    np.testing.assert_allclose(*product(rows, columns), atol=1e-5)


def test_the_product_compiles_to_vector_arithmetic_only():
    product(4, 4)
    code = multiply.inspect_asm(multiply.signatures[0])
    if platform.machine().lower() in ("x86_64", "amd64"):
        packed, scalar = r"\b(vfn?m(add|sub)\d+|v?mul)ps\b", r"\b(vfn?m(add|sub)\d+|v?mul)ss\b"
    else:
        packed, scalar = r"\bfml[as](\.4s|\s+v\d+\.4s)", r"\bfm(add|sub|ul)\s+s\d"
    assert len(re.findall(packed, code)) >= 16
    assert not re.search(scalar, code)


def test_log2_is_accurate_over_the_range_of_float32():
    @numba.njit
    def logs(values):
        return [pick(log2(lanes.every(value)), 3) for value in values]

    values = np.r_[np.geomspace(1e-37, 1e37, 500), np.linspace(0.5, 2, 500)].astype("f4")
    np.testing.assert_allclose(logs(values), np.log2(values.astype(float)), rtol=2e-7, atol=1e-6)


def test_random_numbers_are_uniform_and_unrelated():
    @numba.njit
    def draw(results):
        for counter in range(len(results)):
            store(results[counter], 0, lanes.random(counter))

    results = np.empty((4000, LANES), "c8")
    draw(results)
    columns = np.c_[results[1:].view("f4"), results[:-1].view("f4")]
    np.testing.assert_allclose(columns.T @ columns / len(columns), np.eye(4 * LANES) / 3, atol=0.03)


def test_gather_undoes_scatter():
    @numba.njit
    def there_and_back(values):
        array, indices = lanes.real_zeros(LANES), 15.0 - count_from(0)
        lanes.scatter(array, indices, dot(load(values, 0), 1 + 0j))
        return lanes.total(lanes.gather(array, indices)), pick(array[13], 2), pick(array[13], 3)

    assert there_and_back(np.arange(LANES, dtype="c8")) == (120, 2, 0)
