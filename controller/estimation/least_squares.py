"""Gains from responses that share one phase reference."""

import numpy as np

from controller.errors import InputError
from controller.estimation.estimate import Estimate


def design_matrix(reflections: np.ndarray) -> np.ndarray:
    """(P, G + 1): the reflections and a column of ones for the direct path."""
    design = np.column_stack([reflections, np.ones(len(reflections))])
    if (rank := np.linalg.matrix_rank(design)) < design.shape[1]:
        fixed = np.flatnonzero((reflections == reflections[:1]).all(axis=0))
        named = f", and these elements (from 1) never switch: {', '.join(map(str, fixed[:20] + 1))}" * bool(len(fixed))
        raise InputError(
            f"the {len(design)} patterns separate only {rank} of the {design.shape[1]} paths "
            f"({design.shape[1] - 1} elements and the direct one){named}; measure more, and different, patterns"
        )
    return design


def fit_links(responses: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
    """Least squares for responses[p] = links[:, :-1] @ reflections[p] + links[:, -1]; (P, N) and (P, G)."""
    inverse = np.linalg.pinv(design_matrix(reflections))
    variance = noise_variance * float(np.sum(np.abs(inverse[:-1]) ** 2)) / reflections.shape[1]
    return Estimate((inverse @ responses).T, variance, np.abs(responses) ** 2)
