"""The peer of `beamform`: pymanopt's conjugate gradient on the unit circles, with analytic gradients."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymanopt

Smooth = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""(K, N) SNRs -> a smooth form of the objective, and its slope in each SNR."""


def _sum_rate(snr: np.ndarray) -> tuple[float, np.ndarray]:
    return np.log1p(snr).sum(), 1 / (1 + snr)


def _soft_min_rate(sharpness: float, snr: np.ndarray) -> tuple[float, np.ndarray]:
    exponents = -sharpness * np.log1p(snr).mean(axis=1)
    total = np.logaddexp.reduce(exponents)
    return -total / sharpness * snr.shape[1], np.exp(exponents - total)[:, None] / (1 + snr)


def _secrecy(floor: float, snr: np.ndarray) -> tuple[float, np.ndarray]:
    """With no floor, it is the plain difference of the rates, which has a slope everywhere."""
    loudest = 1 + snr[1:].argmax(axis=0), np.arange(snr.shape[1])
    lead = np.log1p(snr[0]) - np.log1p(snr[loudest])
    slope = np.zeros_like(snr)
    slope[0] = 1
    slope[loudest] = -1
    return np.maximum(lead, floor).sum(), slope * (lead > floor) / (1 + snr)


def _null(snr: np.ndarray) -> tuple[float, np.ndarray]:
    return -np.log(snr.sum()), np.full(snr.shape, -1 / snr.sum())


STAGES: dict[str, list[Smooth]] = {
    "sum-rate": [_sum_rate],
    "min-rate": [partial(_soft_min_rate, sharpness) for sharpness in (2, 16, 128)],
    "secrecy": [partial(_secrecy, -np.inf), partial(_secrecy, 0.0)],
    "null": [_null],
}


def manifold(direct: np.ndarray, cascaded: np.ndarray, objective: str) -> np.ndarray:
    """An (M,) reflection from one random start, with pymanopt's own rules for stopping.

    The direct paths get a phase too, which is divided out at the end: that converges much sooner.
    """
    gains = np.concatenate([cascaded, direct[..., None]], axis=-1)
    point = np.exp(2j * np.pi * np.random.default_rng(0).random(gains.shape[2]))
    for smooth in STAGES[objective]:
        point = _descend(gains, smooth, point)
    return point[:-1] / point[-1]


def _descend(gains: np.ndarray, smooth: Smooth, start: np.ndarray) -> np.ndarray:
    rows = gains.reshape(-1, len(start))
    adjoint = rows.conj().T
    circles = pymanopt.manifolds.ComplexCircle(len(start))

    @pymanopt.function.numpy(circles)
    def cost(point: np.ndarray) -> float:
        return -float(smooth(np.abs(rows @ point).reshape(gains.shape[:2]) ** 2)[0])

    @pymanopt.function.numpy(circles)
    def gradient(point: np.ndarray) -> np.ndarray:
        field = rows @ point
        return -2 * adjoint @ (field * smooth(np.abs(field).reshape(gains.shape[:2]) ** 2)[1].ravel())

    problem = pymanopt.Problem(circles, cost, euclidean_gradient=gradient)
    with np.errstate(divide="ignore", invalid="ignore"):  # pymanopt divides by a step of zero at the optimum
        return pymanopt.optimizers.ConjugateGradient(verbosity=0).run(problem, initial_point=start).point
