"""The ceiling on a slot's bill, against numpy's singular values."""

import numba
import numpy as np
import pytest

from controller.kernels.lanes import LANES, dot, load
from controller.kernels.sdr.certificate import ceiling
from controller.kernels.sdr.lifted import make_lifted
from tests.controller.problems import normal


@numba.njit
def ceiling_of(basis, mix, root_prices, root_shares):
    slot = make_lifted(basis, mix, np.arange(mix.shape[1]), basis[:1])
    for target, roots in (slot.price, root_prices), (slot.share, root_shares):
        for block in range(len(target)):
            target[block] = dot(load(roots, block * LANES), load(roots, block * LANES))
    return ceiling(slot)


@pytest.mark.slow
def test_the_ceiling_is_just_over_the_largest_eigenvalue():
    rng = np.random.default_rng(0)
    for _ in range(200):
        rows, columns = LANES * rng.integers(1, 5, 2)
        span = rng.integers(1, min(rows, columns) + 1)
        basis, mix = np.linalg.qr(normal(rng, columns, span))[0].T, normal(rng, span, rows)
        root_prices, root_shares = (10 ** (rng.uniform(-2, 0, size) * rng.random()) for size in (rows, columns))
        excess = 10 ** rng.uniform(-6, 1)
        root_prices *= np.sqrt(1 + excess) / np.linalg.norm(root_prices[:, None] * (mix.T @ basis) / root_shares, 2)
        arrays = (np.ascontiguousarray(each, np.complex64) for each in (basis, mix, root_prices, root_shares))
        found = ceiling_of(*arrays) / (root_shares**2).sum() - 1
        assert excess < found < 1.21 * excess + 2e-4
