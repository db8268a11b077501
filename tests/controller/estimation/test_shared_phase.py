import numpy as np
import pytest

from controller.estimation.estimate import NotFound, Rejected
from controller.estimation.shared_phase import fit_shared_phase, training_flips


@pytest.mark.parametrize("groups", [1, 2, 3, 4, 7, 16, 63, 64, 100, 256, 1024])
def test_the_patterns_are_orthogonal_and_hardly_more_than_the_unknowns(groups):
    flips = training_flips(groups)
    once = np.vstack([flips[:1], flips[flips.any(axis=1)]]) if groups > 2 else None
    if once is not None:
        design = np.column_stack([1 - 2.0 * once, np.ones(len(once))])
        np.testing.assert_array_equal(design.T @ design, len(once) * np.eye(groups + 1))
    assert not flips[[0, -1]].any()
    assert len(flips) <= 1.07 * groups + 10


def read(rng, links, noise_variance, gains=1):
    reflections = np.array([1, -0.8 + 0.2j])[training_flips(64) ^ rng.integers(2, size=64)]
    clean = (reflections @ links[:, :-1].T + links[:, -1]) * (
        gains(len(reflections))[:, None] if callable(gains) else 1
    )
    return clean + rng.normal(0, (noise_variance / 2) ** 0.5, (*clean.shape, 2)) @ [1, 1j], reflections


def test_the_stated_variance_is_the_real_one():
    rng = np.random.default_rng(0)
    links = rng.normal(size=(48, 65, 2)) @ [1, 1j]
    estimate = fit_shared_phase(*read(rng, links, 2.0), 2.0)
    assert np.mean(np.abs(estimate.links - links)[:, :-1] ** 2) == pytest.approx(estimate.variance, rel=0.25)


def test_a_drift_beside_a_strong_direct_path_is_taken_out():
    """Left in, its 10 degrees of a path of 1000 would put about 6 on each gain of 1.4."""
    rng = np.random.default_rng(1)
    links = rng.normal(size=(48, 65, 2)) @ [1, 1j]
    links[:, -1] = 1000
    estimate = fit_shared_phase(
        *read(rng, links, 0.01, lambda count: np.exp(1j * np.linspace(-0.09, 0.09, count))), 0.01
    )
    assert np.sqrt(np.mean(np.abs(estimate.links - links)[:, :-1] ** 2)) < 0.15


def test_no_surface_and_a_moving_room_are_rejected():
    rng = np.random.default_rng(2)
    links = np.zeros((48, 65), complex)
    links[:, -1] = 30
    with pytest.raises(NotFound):
        fit_shared_phase(*read(rng, links, 1.0), 1.0)
    with pytest.raises(Rejected, match="moved"):
        fit_shared_phase(*read(rng, links, 100.0), 1.0)
