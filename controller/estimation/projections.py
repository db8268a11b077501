"""Phase retrieval by projections: find responses that have the measured magnitudes and that the patterns can give.

Every array is (P, K): P patterns, and K problems that are solved side by side. `basis` is (P, G + 1), with orthonormal
columns that span the responses which the patterns can give. Where `known` is false, a magnitude is not looked at.
"""

import numpy as np

RELAXATION = 0.9
SEARCH_STEPS = 120
POLISH_STEPS = 20


def spectral_start(target: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Responses that are large where the measured ones are, by power iteration."""
    weights = np.minimum(target**2 / (np.mean(target**2, axis=0) + 1e-30), 3)
    responses = random_start(rng, target.shape)
    for _ in range(12):
        responses = basis @ (basis.conj().T @ (weights * responses))
        responses /= np.linalg.norm(responses, axis=0) + 1e-30
    return responses


def random_start(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def search(start: np.ndarray, target: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Responses that the patterns can give, and their (K,) summed squared errors of magnitude."""
    return polish(reflect(start, target, basis, SEARCH_STEPS), target, basis)


def reflect(
    start: np.ndarray, target: np.ndarray, basis: np.ndarray, steps: int, known: np.ndarray | None = None
) -> np.ndarray:
    """Relaxed averaged alternating reflections (Luke, 2005), which climb out of shallow minima."""
    adjoint = basis.conj().T
    point = _measured(start, target)
    for step in range(steps):
        relaxation = RELAXATION - 0.35 * (step / steps) ** 3
        near = _measured(point, target, known)
        point = relaxation * (basis @ (adjoint @ (2 * near - point)) + point) + (1 - 2 * relaxation) * near
    return point


def polish(point: np.ndarray, target: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `search`, by alternating projections, which go no further than the nearest minimum."""
    adjoint = basis.conj().T
    for _ in range(POLISH_STEPS):
        point = basis @ (adjoint @ _measured(point, target))
    return point, np.sum((np.abs(point) - target) ** 2, axis=0)


def _measured(responses: np.ndarray, target: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    stretch = target / (np.abs(responses) + 1e-20)
    return responses * (stretch if known is None else np.where(known, stretch, 1))
