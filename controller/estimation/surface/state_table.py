"""The reflections of a surface's states, from received powers alone.

Two groups of elements show states i and j, and the rest stay as they are. The received power is

    P[i, j] = |d + a r[i] + b r[j]|^2

for unknown d, a and b. Taking the means of the rows and of the columns out of P leaves only the interaction

    Q[i, j] = Re(z u[i] conj(u[j])),    z = 2 a conj(b),    u = r - mean(r)

which holds neither the direct path nor any phase that captures would have to share. Many such tables, each with its own
z, give u up to a complex factor and a mirror image. An offset and a factor change no solver's answer: the direct path
and the elements' gains absorb them. The mirror image does matter, and takes the sign of one Im z from elsewhere.
"""

import numpy as np
from scipy.optimize import least_squares

CIRCLE_STIFFNESS = 1e-3  # keeps the centre of states that lie on a line near them
ANGLES = np.exp(2j * np.pi * (np.arange(720) + 0.5) / 720)


def interactions(powers: np.ndarray) -> np.ndarray:
    """Q of (..., K, K) powers."""
    centred = powers - powers.mean(axis=-1, keepdims=True)
    return centred - centred.mean(axis=-2, keepdims=True)


def fit_states(tables: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """The (K,) states u, of mean 0 and mean power 1, that fit (X, K, K) interactions of equal noise best; K >= 3.

    The symmetric part of each table is a multiple of the states' Gram matrix, which gives the start.
    """
    count = tables.shape[-1]
    if start is None:
        symmetric = (tables + tables.swapaxes(1, 2)).reshape(len(tables), -1)
        gram = np.linalg.svd(symmetric, full_matrices=False)[2][0].reshape(count, count)
        values, vectors = np.linalg.eigh(gram * np.sign(np.trace(gram)))
        start = vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], 1e-4)) @ np.array([1j, 1])
    rows = np.linalg.qr(tables.reshape(len(tables), -1), mode="r")  # as good as all the tables, for least squares
    rows /= np.linalg.norm(rows) + 1e-300

    def misfit(parts: np.ndarray) -> np.ndarray:
        basis = _basis(_standard(parts.view(complex)))
        return (rows - rows @ np.linalg.pinv(basis) @ basis).ravel()

    return _standard(least_squares(misfit, _standard(start).view(float), max_nfev=30).x.view(complex))


def group_products(tables: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(X,) the z of each of (X, K, K) interactions. The states' mirror image gives its conjugate."""
    return tables.reshape(len(tables), -1) @ np.linalg.pinv(_basis(_standard(states))) @ np.array([1, -1j])


def aligned(states: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The states, or their mirror image, shifted, scaled and turned so that the first few come nearest to `target`."""
    fits = []
    for image in (states, states.conj()):
        design = np.stack([image, np.ones(len(image))], axis=1)
        fits.append(design @ np.linalg.lstsq(design[: len(target)], target)[0])
    return min(fits, key=lambda fit: float(np.linalg.norm(fit[: len(target)] - target)))


def as_reflections(states: np.ndarray) -> np.ndarray:
    """The states about the centre of the circle that fits them best, with the largest at 0 dB and state 0 at 0 degrees.

    For a surface whose states have equal magnitudes, these are its true phases.
    """
    states = _standard(states)
    points = np.stack([states.real, states.imag], axis=1)
    powers = np.abs(states) ** 2
    spread = points.T @ points + CIRCLE_STIFFNESS * len(states) * np.eye(2)
    around = states - np.linalg.solve(spread, points.T @ powers / 2) @ np.array([1, 1j])
    return around * np.exp(-1j * np.angle(around[0])) / np.abs(around).max()


def mismatch_loss_db(believed: np.ndarray, true: np.ndarray) -> float:
    """What the focused beam of many elements loses when states are chosen by one table, and reflect as the other."""
    chosen, best = (true[np.argmax((table * ANGLES[:, None].conj()).real, axis=1)] for table in (believed, true))
    return max(float(20 * np.log10(abs(np.vdot(ANGLES, best)) / max(abs(np.vdot(ANGLES, chosen)), 1e-3))), 0.0)


def _standard(states: np.ndarray) -> np.ndarray:
    centred = states - states.mean()
    return centred / (np.sqrt(np.mean(np.abs(centred) ** 2)) + 1e-300)


def _basis(states: np.ndarray) -> np.ndarray:
    products = np.outer(states, states.conj()).ravel()
    return np.stack([products.real, products.imag])
