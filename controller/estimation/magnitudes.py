"""One link's gains from separate captures, which share no phase: phase retrieval on each subcarrier."""

import numpy as np
import scipy  # which loads each of its parts at first use, so that a run that needs none starts sooner

from controller.estimation.estimate import Estimate, NotFound, Rejected
from controller.estimation.least_squares import design_matrix

RELAXATION = 0.9
SEARCH_STEPS, POLISH_STEPS = 120, 20
RESTARTS = 7
GAIN_JITTER = 1.3e-4  # of the power: 0.1 dB rms from capture to capture, three times what radios show
# A fit may leave this many times the noise, the gain's jitter, and this share of the magnitudes' own variance.
MISFIT_NOISE, MISFIT_SHARE = 3.0, 0.1
FALSE_ALARM = 1e-5  # how often patterns that change nothing may pass the F test
CLEAR_VARIATION = 1.5  # magnitudes that vary by this many times the noise, and fit down to it, need no F test
# Beside a direct path, two states show a gain's part at right angles only in the second order, so retrieval fills it
# with noise, at a cost of up to 3 dB. Regression leaves it out for 0.2 dB, and stands unless it fits far worse.
STRONG_DIRECT = 6.0  # the magnitudes' squared mean over their variance: 3.7 with no direct path
FAR_BETTER = 3.0  # fitting noise alone lowers the residual up to twofold


def patterns_needed(groups: int) -> int:
    """Retrieval fails at half of this."""
    return max(4 * (groups + 1), 24)


def retrieve_links(magnitudes: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
    """Fits magnitudes[p] = |links[:, :-1] @ reflections[p] + links[:, -1]| + noise; (P, N) and (P, G).

    Beside a strong direct path the magnitude is linear in the gains, and regression finds them. Where that leaves more
    than noise, phase retrieval is tried, and each subcarrier keeps the better fit. Raises Rejected.
    """
    design = design_matrix(reflections)
    basis, triangle = np.linalg.qr(design)
    scale = max(float(magnitudes.max()), noise_variance**0.5, 1e-100)
    target, basis = (magnitudes / scale).astype(np.float32), basis.astype(np.complex64)
    noise = noise_variance / scale**2 / 2  # only half of the noise moves a magnitude
    power = np.mean(target**2, axis=0) + 1e-30
    two_states = np.allclose(basis @ (basis.conj().T @ basis.conj()), basis.conj(), atol=1e-4)

    fitted, errors, unknowns = _regress(target, reflections, basis)
    residuals, used = errors / (len(target) - unknowns), np.full(len(power), unknowns)
    if (residuals > 1.3 * noise).any():
        retrieved, errors = _retrieve(target, basis, noise, fitted)
        spare = max(len(target) - 2 * design.shape[1] + 1, 1)
        better = errors / spare < residuals
        doubtful = two_states & (target.mean(axis=0) ** 2 > STRONG_DIRECT * target.var(axis=0))
        trusted = np.where(doubtful, FAR_BETTER, 1) * errors / spare < residuals
        fitted[:, trusted] = retrieved[:, trusted]
        residuals[better], used[better] = errors[better] / spare, len(target) - spare

    residual, variation = float(residuals.mean()), float(target.var(axis=0, ddof=1).mean())
    if residual > MISFIT_NOISE * noise + GAIN_JITTER * power.mean() + MISFIT_SHARE * variation:
        table = ", or the table of states may be wrong (`ris-testbed calibrate` measures it)" * (not two_states)
        raise Rejected(f"the captures fit badly; the channel may have moved while they were taken{table}")
    if not _explains(variation, residual, noise, len(target), float(used.mean())):
        raise NotFound("the patterns do not change the signal")
    unmix = scale * np.linalg.solve(triangle, basis.conj().T)
    variance = 4 * residual * float(np.sum(np.abs(unmix[:-1]) ** 2)) / reflections.shape[1]
    return Estimate((unmix @ fitted).T, variance, magnitudes**2, (unmix @ fitted.conj()).T if two_states else None)


def _explains(variation: float, residual: float, noise: float, patterns: int, unknowns: float) -> bool:
    """Whether the fit explains more of the magnitudes' variance than its unknowns would by chance.

    The F test counts each capture once, not each subcarrier, because the gain's jitter is common to them all.
    """
    if variation < CLEAR_VARIATION * noise:
        return False
    spare = patterns - unknowns
    explained = ((patterns - 1) * variation - spare * residual) / (unknowns - 1)
    return residual < 1.1 * noise or explained > scipy.special.fdtri(unknowns - 1, spare, 1 - FALSE_ALARM) * residual


def _regress(target: np.ndarray, reflections: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Responses from |d + u| = |d| + Re(u), their (N,) summed squared errors, and the number of real unknowns.

    With two states the part of u at right angles to the direct path d leaves no trace, and is taken as zero.
    """
    centred, mean = reflections - reflections.mean(axis=0), target.mean(axis=0)
    parts, _, rank, _ = np.linalg.lstsq(np.hstack([centred.real, -centred.imag]), target - mean, rcond=1e-6)
    real, imaginary = np.split(parts, 2)
    return *_polish((mean + centred @ (real + 1j * imaginary)).astype(np.complex64), target, basis), int(rank) + 1


def _retrieve(target: np.ndarray, basis: np.ndarray, noise: float, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Relaxed averaged alternating reflections (Luke, 2005) from a spectral start.

    A subcarrier that ends above the noise starts again from its better neighbour's answer, from the regression's, or
    from a random one.
    """
    spare, rng = max(len(basis) - 2 * basis.shape[1] + 1, 1), np.random.default_rng(0)
    fitted, errors = _search(_spectral_start(target, basis, rng), target, basis)
    power = np.mean(target**2, axis=0) + 1e-30
    for attempt in range(RESTARTS):
        poor = np.flatnonzero(errors / spare > 2 * noise + GAIN_JITTER * power)
        if not len(poor):
            break
        share = np.pad(errors / power, 1, constant_values=np.inf)
        better = np.clip(np.where(share[poor] < share[poor + 2], poor - 1, poor + 1), 0, len(power) - 1)
        start = fitted[:, better] if attempt % 3 < 2 and len(power) > 1 else _random(rng, (len(basis), len(poor)))
        if attempt == 0:
            start = linear[:, poor] + 0.3 * target[:, poor].std(axis=0) * _random(rng, start.shape)
        again, new_errors = _search(start, target[:, poor], basis)
        improved = new_errors < errors[poor]
        fitted[:, poor[improved]] = again[:, improved]
        gain = np.sum(errors[poor] - np.minimum(new_errors, errors[poor])) / errors.sum()
        errors[poor[improved]] = new_errors[improved]
        if attempt >= 3 and gain < 0.02:
            break
    return fitted, errors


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
    adjoint, point = basis.conj().T, _measured(start, target)
    for step in range(SEARCH_STEPS):
        relaxation = RELAXATION - 0.35 * (step / SEARCH_STEPS) ** 3
        near = _measured(point, target)
        point = relaxation * (basis @ (adjoint @ (2 * near - point)) + point) + (1 - 2 * relaxation) * near
    return _polish(point, target, basis)


def _polish(point: np.ndarray, target: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_search`, by alternating projections, which go no further than the nearest minimum."""
    adjoint = basis.conj().T
    for _ in range(POLISH_STEPS):
        point = basis @ (adjoint @ _measured(point, target))
    return point, np.sum((np.abs(point) - target) ** 2, axis=0)


def _measured(responses: np.ndarray, target: np.ndarray) -> np.ndarray:
    return responses * (target / (np.abs(responses) + 1e-20))


def _random(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
