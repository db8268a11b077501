"""Robust least squares with a Gaussian prior, on magnitudes or on complex responses, for many problems at once."""

from dataclasses import dataclass

import numpy as np

TINY = np.float32(1e-20)
ROUND_STEPS = 8  # between two looks at the outliers and at the progress
MOST_ROUNDS = 12
SETTLED = 0.01  # a round that lowers the cost by this share changes the RMS error by half a percent
OUTLIER = 3.0  # in mean absolute errors, which is 2.4 standard deviations of Gaussian noise


@dataclass(frozen=True, eq=False)
class Problems:
    """K problems that share P patterns. Each is a column."""

    target: np.ndarray
    """(P, K) magnitudes, or complex responses."""
    trust: np.ndarray
    """(P, K) the weight of each squared error. It is 0 for a row that is held out."""

    def columns(self, chosen: np.ndarray) -> "Problems":
        return Problems(self.target[:, chosen], self.trust[:, chosen])

    def errors(self, responses: np.ndarray) -> np.ndarray:
        return (responses if np.iscomplexobj(self.target) else np.abs(responses)) - self.target


class Descent:
    """Minimises `sum(trust * huber(errors(values @ w))) + sum(penalty * |w|^2)` over the (F, K) weights w.

    The method is nonlinear conjugate gradients. Its preconditioner is the Hessian that the problem would have if the
    phases were known, which is the same for every column. So a step costs two matrix products for all the columns.
    """

    def __init__(self, values: np.ndarray, gram: np.ndarray, penalty: np.ndarray) -> None:
        """`values` is (P, F), `gram` is its adjoint times itself, and `penalty` is (F,)."""
        self._values = values
        self._penalty = penalty.astype(np.float32)[:, None]
        self.inverse = np.linalg.inv(gram + np.diag(penalty)).astype(np.complex64)

    def project(self, responses: np.ndarray) -> np.ndarray:
        """The weights that come nearest to giving (P, K) complex responses."""
        return self.inverse @ self._correlate(responses)

    def run(self, problems: Problems, start: np.ndarray, rounds: int = MOST_ROUNDS) -> tuple[np.ndarray, np.ndarray]:
        """The weights at the minimum nearest to `start`, and each column's mean absolute error on its own rows."""
        weights = start.copy()
        responses = self._values @ weights
        for _ in range(rounds):
            trust = _huber(problems, np.abs(problems.errors(responses)))
            before = self._cost(problems, trust, weights, responses)
            self._steps(problems.target, trust, weights, responses)
            if np.mean(self._cost(problems, trust, weights, responses) / (before + TINY)) > 1 - SETTLED:
                break
        return weights, _mean_error(problems, np.abs(problems.errors(responses)))

    def _correlate(self, responses: np.ndarray) -> np.ndarray:
        return (responses.conj().T @ self._values).conj().T  # so that the large matrix is never copied

    def _cost(self, problems: Problems, trust: np.ndarray, weights: np.ndarray, responses: np.ndarray) -> np.ndarray:
        errors = problems.errors(responses)
        return _dot(trust * errors, errors) + _dot(self._penalty * weights, weights)

    def _steps(self, target: np.ndarray, trust: np.ndarray, weights: np.ndarray, responses: np.ndarray) -> None:
        """Moves the weights and their responses in place."""
        phases_known = np.iscomplexobj(target)
        direction = last_gradient = np.zeros_like(weights)
        last_slope = np.full(weights.shape[1], np.inf, np.float32)
        for _ in range(ROUND_STEPS):
            if phases_known:
                pull = trust * (responses - target)
            else:
                inverse_size = 1 / (np.abs(responses) + TINY)
                excess = trust * (1 - target * inverse_size)
                pull = excess * responses
            gradient = self._correlate(pull) + self._penalty * weights
            scaled = self.inverse @ gradient
            kept = np.maximum(_dot(scaled, gradient - last_gradient) / (last_slope + TINY), 0)  # Polak and Ribiere
            direction = kept * direction - scaled
            change = self._values @ direction
            if phases_known:
                curvature = _dot(trust * change, change)
            else:
                # A change in phase with a response alters its magnitude. One at right angles does so in second order.
                turned = change * responses.conj() * inverse_size
                curvature = (trust * turned.real**2 + np.maximum(excess, 0) * turned.imag**2).sum(axis=0)
            length = -_dot(gradient, direction) / (curvature + _dot(self._penalty * direction, direction) + TINY)
            weights += length * direction
            responses += length * change
            last_gradient = gradient
            last_slope = _dot(scaled, gradient)


def _huber(problems: Problems, errors: np.ndarray) -> np.ndarray:
    """The trust, lowered so that a reading which went astray pulls no harder than one at the limit."""
    limit = OUTLIER * _mean_error(problems, errors)
    return problems.trust * np.minimum((limit + TINY) / (np.sqrt(problems.trust) * errors + TINY), 1)


def _mean_error(problems: Problems, errors: np.ndarray) -> np.ndarray:
    return (np.sqrt(problems.trust) * errors).sum(axis=0) / (problems.trust > 0).sum(axis=0, dtype=np.float32)


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The real inner product of each pair of columns."""
    return np.vecdot(one.T, other.T).real
