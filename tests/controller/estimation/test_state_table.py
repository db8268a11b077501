import numpy as np
import pytest

from controller.estimation.surface.state_table import (
    aligned,
    as_reflections,
    fit_states,
    group_products,
    interactions,
    mismatch_loss_db,
)
from controller.states import ideal_table


@pytest.mark.parametrize("seed", range(12))
def test_any_table_is_found_from_powers_beside_a_strong_direct_path(seed):
    rng = np.random.default_rng(seed)
    count = 3 + seed % 3
    true = rng.uniform(0.4, 1, count) * np.exp(2j * np.pi * rng.random(count))
    d, a, b = rng.normal(size=(3, 40, 1, 1, 2)) @ np.array([1, 1j])
    powers = np.abs(30 * d + a * true[:, None] + b * true) ** 2
    tables = interactions(powers + 1e-3 * rng.normal(size=powers.shape))
    found = fit_states(tables)
    np.testing.assert_allclose(aligned(found, true), true, atol=5e-3)
    products = group_products(tables, aligned(found, true))
    np.testing.assert_allclose(products, (2 * a * b.conj()).ravel() * np.var(true), atol=0.1)


def test_states_of_equal_magnitude_get_their_true_phases_back():
    true = np.exp(1j * np.radians([0, 70, 150, 215]))
    np.testing.assert_allclose(as_reflections((2 - 1j) * true + 5), true, atol=5e-3)
    assert np.isfinite(as_reflections(np.array([0, 1, 2.5], complex))).all()


def test_the_loss_of_a_wrong_table_has_its_closed_forms():
    four = ideal_table(2)
    assert mismatch_loss_db(four, 0.3j * four + 1) == pytest.approx(0, abs=1e-9)
    assert mismatch_loss_db(four[[0, 0, 2, 2]], four) == pytest.approx(3.01, abs=0.01)  # one bit instead of two
    assert mismatch_loss_db(four, four.conj()) > 30
