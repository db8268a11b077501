"""The peer `manifold`: pymanopt's conjugate gradient on the unit circles, with an analytic gradient."""

import numpy as np
import pymanopt

from controller import Channels
from controller.matching.exact import match_exact
from controller.rate import snrs

SHARPNESS = (2, 8, 32)
MAX_ITERATIONS = 60


def manifold(channels: Channels, case: int) -> np.ndarray:
    """From one random start, alternates exact matching with descent on an ever sharper soft minimum of the hops."""
    reflection = np.exp(2j * np.pi * np.random.default_rng(0).random((2, channels.elements)))
    for sharpness in SHARPNESS:
        links = channels.links * np.array([1, 1, case - 1])[:, None, None]
        links[1] = links[1, match_exact(snrs(channels.links, reflection, case))]
        reflection = _descend(links, reflection, sharpness)
    return reflection


def _descend(links: np.ndarray, reflection: np.ndarray, sharpness: float) -> np.ndarray:
    """The direct paths get a phase too, which is divided out at the end: that converges much sooner."""
    size = links.shape[2]
    circles, adjoint = pymanopt.manifolds.ComplexCircle(2 * size), links.conj().mT

    def hops(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fields = links @ point.reshape(2, size, 1)[[0, 1, 0]]
        power = np.abs(fields) ** 2
        return fields, 1 + power[0], 1 + power[1] + power[2]

    @pymanopt.function.numpy(circles)
    def cost(point: np.ndarray) -> float:
        _, first, second = hops(point)
        return float(np.logaddexp(*-sharpness * np.log([first, second])).sum() / sharpness)

    @pymanopt.function.numpy(circles)
    def gradient(point: np.ndarray) -> np.ndarray:
        fields, first, second = hops(point)
        share = (1 - np.tanh(sharpness / 2 * np.log(first / second))) / 2
        slopes = adjoint @ (fields * np.array([share / first, (1 - share) / second, (1 - share) / second]))
        return -2 * np.concatenate([slopes[0] + slopes[2], slopes[1]]).ravel()

    optimiser = pymanopt.optimizers.ConjugateGradient(
        max_iterations=MAX_ITERATIONS, min_gradient_norm=1e-3, verbosity=0
    )
    problem = pymanopt.Problem(circles, cost, euclidean_gradient=gradient)
    with np.errstate(divide="ignore", invalid="ignore"):  # pymanopt divides by a step of zero at the optimum
        point = optimiser.run(problem, initial_point=np.c_[reflection, np.ones(2)].ravel()).point.reshape(2, size)
    return point[:, :-1] / point[:, -1:]
