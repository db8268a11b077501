"""A user's own `estimator(reflections, responses)` as an `Estimator`."""

from dataclasses import dataclass, replace

import numpy as np

from controller.errors import InputError
from controller.estimation.estimate import Estimate, Rejected
from controller.estimation.magnitudes import retrieve_links
from controller.plugins import call_guarded, load_function

LARGEST = 1e15  # of a gain over the noise: the tracker holds its square in single precision


@dataclass(frozen=True)
class OwnEstimator:
    """Raises InputError if the function cannot be loaded, and later if it fails or returns the wrong shape."""

    name: str
    """As module:function."""

    def __post_init__(self) -> None:
        load_function(self.name, "estimator")

    def __call__(self, responses: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
        """The function gives no variance, so it is credited with that of least squares on orthogonal patterns."""
        returned = call_guarded("the estimator", self.name, reflections.astype(complex), responses.astype(complex))
        shape = responses.shape[1], reflections.shape[1] + 1
        try:
            links = np.array(returned, complex)
        except (TypeError, ValueError):
            links = np.zeros(())
        if links.shape != shape:
            found = f"an array of shape {links.shape}" if links.ndim else f"{returned!r:.60}"
            raise InputError(
                f"the estimator {self.name} returned {found}; for {len(responses)} patterns of {shape[1] - 1} groups "
                f"it must return {shape}: a row for each subcarrier, with the direct path in the last column"
            )
        if not (np.abs(links) < LARGEST).all():
            raise Rejected(f"the estimator {self.name} returned NaN, or an impossibly large gain")
        variance = noise_variance / (len(reflections) * float(reflections.var(axis=0).mean()))
        return Estimate(links, variance, np.abs(responses) ** 2)

    def from_magnitudes(self, magnitudes: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
        """For readings that share no phase. The function gets their magnitudes, with the phases of phase retrieval."""
        retrieved = retrieve_links(magnitudes, reflections, noise_variance)
        fitted = reflections @ retrieved.links[:, :-1].T + retrieved.links[:, -1]
        responses = magnitudes * np.exp(1j * np.angle(fitted))
        links = self(responses, reflections, noise_variance).links
        mirror = None if retrieved.mirror is None else self(responses.conj(), reflections, noise_variance).links
        return replace(retrieved, links=links, mirror=mirror)
