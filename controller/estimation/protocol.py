"""The one signature of every estimator."""

from typing import Protocol

import numpy as np

from controller.estimation.estimate import Estimate


class Estimator(Protocol):
    """Finds one link's gains in

        responses[p, n] = links[n, :-1] @ reflections[p] + links[n, -1] + noise.

    responses: (P, N) under P patterns on N subcarriers, as amplitudes over the noise of one symbol.
    reflections: (P, G) complex, of the G groups of elements.
    noise_variance: of one response.

    Returns the (N, G + 1) gains with their variance, or raises Rejected.
    """

    def __call__(self, responses: np.ndarray, reflections: np.ndarray, noise_variance: float, /) -> Estimate: ...
