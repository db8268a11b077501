"""One link's gains from separate captures, which share no phase: phase retrieval on each subcarrier."""

import numpy as np

from controller.estimation.estimate import Estimate, NotFound, Rejected
from controller.estimation.least_squares import design_matrix

RELAXATION = 0.9
SEARCH_STEPS, POLISH_STEPS = 120, 20
RESTARTS = 6
MISFIT = 0.1  # of the magnitudes' own variance


def patterns_needed(groups: int) -> int:
    """Retrieval fails at half of this."""
    return max(4 * (groups + 1), 24)


def retrieve_links(magnitudes: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
    """Fits magnitudes[p] = |links[:, :-1] @ reflections[p] + links[:, -1]|; (P, N) and (P, G). Raises Rejected.

    Relaxed averaged alternating reflections (Luke, 2005) from a spectral start. A subcarrier that ends worse
    than the others starts again from its better neighbour's answer, or from a random one.
    """
    design = design_matrix(reflections)
    basis, triangle = np.linalg.qr(design)
    scale = max(float(magnitudes.max()), noise_variance**0.5, 1e-100)
    target, basis = (magnitudes / scale).astype(np.float32), basis.astype(np.complex64)
    noise = noise_variance / scale**2 / 2  # only half of the noise moves a magnitude
    spare = max(len(design) - 2 * design.shape[1] + 1, 1)
    rng = np.random.default_rng(0)

    fitted, errors = _search(_spectral_start(target, basis, rng), target, basis)
    power = np.mean(target**2, axis=0) + 1e-30
    for attempt in range(RESTARTS):
        poor = np.flatnonzero(errors / spare > 2 * noise + 2e-4 * power)
        if not len(poor):
            break
        share = np.pad(errors / power, 1, constant_values=np.inf)
        better = np.clip(np.where(share[poor] < share[poor + 2], poor - 1, poor + 1), 0, len(power) - 1)
        start = fitted[:, better] if attempt % 3 < 2 and len(power) > 1 else _random(rng, (len(basis), len(poor)))
        again, new_errors = _search(start, target[:, poor], basis)
        improved = new_errors < errors[poor]
        fitted[:, poor[improved]] = again[:, improved]
        gain = np.sum(errors[poor] - np.minimum(new_errors, errors[poor])) / errors.sum()
        errors[poor[improved]] = new_errors[improved]
        if attempt >= 2 and gain < 0.02:
            break

    residual, swing = float(errors.mean()) / spare, float(target.var(axis=0).mean())
    if swing < 1.5 * noise + 1e-6 * power.mean():
        raise NotFound("the patterns do not change the signal")
    if residual > 3 * noise + MISFIT * swing:
        raise Rejected("the captures fit badly; the channel may have moved while they were taken")
    unmix = scale * np.linalg.solve(triangle, basis.conj().T)
    variance = 4 * residual * float(np.sum(np.abs(unmix[:-1]) ** 2)) / reflections.shape[1]
    two_states = np.allclose(basis @ (basis.conj().T @ basis.conj()), basis.conj(), atol=1e-4)
    return Estimate((unmix @ fitted).T, variance, magnitudes**2, (unmix @ fitted.conj()).T if two_states else None)


def _spectral_start(target: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(P, N) responses that are large where the measured ones are, by power iteration."""
    weights = np.minimum(target**2 / (np.mean(target**2, axis=0) + 1e-30), 3)
    responses = _random(rng, target.shape)
    for _ in range(12):
        responses = basis @ (basis.conj().T @ (weights * responses))
        responses /= np.linalg.norm(responses, axis=0) + 1e-30
    return responses


def _search(start: np.ndarray, target: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(P, N) responses that the patterns can give, and their (N,) summed squared errors of magnitude."""
    adjoint = basis.conj().T

    def measured(responses: np.ndarray) -> np.ndarray:
        return responses * (target / (np.abs(responses) + 1e-20))

    point = measured(start)
    for step in range(SEARCH_STEPS):
        relaxation = RELAXATION - 0.35 * (step / SEARCH_STEPS) ** 3
        near = measured(point)
        point = relaxation * (basis @ (adjoint @ (2 * near - point)) + point) + (1 - 2 * relaxation) * near
    for _ in range(POLISH_STEPS):
        point = basis @ (adjoint @ measured(point))
    return point, np.sum((np.abs(point) - target) ** 2, axis=0)


def _random(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
