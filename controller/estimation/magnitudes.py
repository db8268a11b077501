"""One link's gains from separate captures, which share no phase: phase retrieval on each subcarrier."""

import numpy as np
import scipy  # which loads each of its parts at first use, so that a run that needs none starts sooner

from controller.estimation.estimate import Estimate, NotFound, Rejected
from controller.estimation.least_squares import design_matrix
from controller.estimation.projections import polish, random_start, search, spectral_start

RESTARTS = 7
GAIN_JITTER = 1.3e-4  # of the power: 0.1 dB rms from capture to capture, three times what radios show
# A fit may leave this many times the noise, the gain's jitter, and this share of the magnitudes' own variance.
MISFIT_NOISE, MISFIT_SHARE = 3.0, 0.1
FALSE_ALARM = 1e-5  # how often patterns that change nothing may pass the F test
CLEAR_VARIATION = 1.5  # magnitudes that vary by this many times the noise, and fit down to it, need no F test
# Beside a direct path, two states show a gain's part at right angles only in the second order, so retrieval fills it
# with noise, at a cost of up to 3 dB. Regression leaves it out for 0.2 dB, and stands unless it fits far worse.
STRONG_DIRECT = 6.0  # the magnitudes' squared mean over their variance: 3.7 with no direct path
FAR_BETTER = 3.0  # with the fewest patterns, fitting noise alone lowers the residual up to twofold


def patterns_needed(groups: int) -> int:
    """Retrieval fails at half of this."""
    return max(4 * (groups + 1), 24)


def retrieve_links(magnitudes: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
    """Fits magnitudes[p] = |links[:, :-1] @ reflections[p] + links[:, -1]| + noise; (P, N) and (P, G).

    Beside a strong direct path the magnitude is linear in the gains, and regression finds them. Where that leaves more
    than noise, phase retrieval is tried, and each subcarrier keeps the better fit. Under two states regression
    finds only part of each gain, so the estimate's `regressed` says where it was kept. Raises Rejected.
    """
    design = design_matrix(reflections)
    basis, triangle = np.linalg.qr(design)
    scale = max(float(magnitudes.max()), noise_variance**0.5, 1e-100)
    target = (magnitudes / scale).astype(np.float32)
    basis = basis.astype(np.complex64)
    noise = noise_variance / scale**2 / 2  # only half of the noise moves a magnitude
    power = np.mean(target**2, axis=0) + 1e-30
    two_states = np.allclose(basis @ (basis.conj().T @ basis.conj()), basis.conj(), atol=1e-4)

    fitted, errors, unknowns = _regress(target, reflections, basis)
    residuals = errors / (len(target) - unknowns)
    used = np.full(len(power), unknowns)
    regressed = np.full(len(power), True)
    allowed = MISFIT_NOISE * noise + GAIN_JITTER * power + MISFIT_SHARE * target.var(axis=0, ddof=1)
    if (residuals > 1.3 * noise).any():
        retrieved, errors = _retrieve(target, basis, noise, fitted)
        spare = max(len(target) - 2 * design.shape[1] + 1, 1)
        doubtful = two_states & (target.mean(axis=0) ** 2 > STRONG_DIRECT * target.var(axis=0))
        # The more patterns there are, the less of the noise retrieval can fit, and the sooner it is believed.
        margin = 1 + (FAR_BETTER - 1) * min(patterns_needed(reflections.shape[1]) / len(target), 1)
        regressed = np.where(doubtful & (residuals < allowed), margin, 1) * errors / spare >= residuals
        fitted[:, ~regressed] = retrieved[:, ~regressed]
        residuals[~regressed] = errors[~regressed] / spare
        used[~regressed] = len(target) - spare

    residual = float(residuals.mean())
    variation = float(target.var(axis=0, ddof=1).mean())
    if residual > allowed.mean():
        table = ", or the table of states may be wrong (`ris-testbed calibrate` measures it)" * (not two_states)
        raise Rejected(
            "the captures fit badly; the channel may have moved while they were taken, or neighbouring elements may "
            f"couple (`ris-testbed fit` of a scan tells){table}"
        )
    if not _explains(variation, residual, noise, len(target), float(used.mean())):
        raise NotFound("the patterns do not change the signal")
    unmix = scale * np.linalg.solve(triangle, basis.conj().T)
    variance = 4 * residual * float(np.sum(np.abs(unmix[:-1]) ** 2)) / reflections.shape[1]
    if not two_states:
        return Estimate((unmix @ fitted).T, variance, magnitudes**2)
    mirror = (unmix @ fitted.conj()).T
    return Estimate((unmix @ fitted).T, variance, magnitudes**2, mirror, regressed=float(regressed.mean()))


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
    centred = reflections - reflections.mean(axis=0)
    mean = target.mean(axis=0)
    parts, _, rank, _ = np.linalg.lstsq(np.hstack([centred.real, -centred.imag]), target - mean, rcond=1e-6)
    real, imaginary = np.split(parts, 2)
    return *polish((mean + centred @ (real + 1j * imaginary)).astype(np.complex64), target, basis), int(rank) + 1


def _retrieve(target: np.ndarray, basis: np.ndarray, noise: float, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Relaxed averaged alternating reflections (Luke, 2005) from a spectral start.

    A subcarrier that ends above the noise starts again from its better neighbour's answer, from the regression's, or
    from a random one.
    """
    spare = max(len(basis) - 2 * basis.shape[1] + 1, 1)
    rng = np.random.default_rng(0)
    fitted, errors = search(spectral_start(target, basis, rng), target, basis)
    power = np.mean(target**2, axis=0) + 1e-30
    for attempt in range(RESTARTS):
        poor = np.flatnonzero(errors / spare > 2 * noise + GAIN_JITTER * power)
        if not len(poor):
            break
        share = np.pad(errors / power, 1, constant_values=np.inf)
        better = np.clip(np.where(share[poor] < share[poor + 2], poor - 1, poor + 1), 0, len(power) - 1)
        from_neighbour = attempt % 3 < 2 and len(power) > 1
        start = fitted[:, better] if from_neighbour else random_start(rng, (len(basis), len(poor)))
        if attempt == 0:
            start = linear[:, poor] + 0.3 * target[:, poor].std(axis=0) * random_start(rng, start.shape)
        again, new_errors = search(start, target[:, poor], basis)
        improved = new_errors < errors[poor]
        fitted[:, poor[improved]] = again[:, improved]
        gain = np.sum(errors[poor] - np.minimum(new_errors, errors[poor])) / errors.sum()
        errors[poor[improved]] = new_errors[improved]
        if attempt >= 3 and gain < 0.02:
            break
    return fitted, errors
