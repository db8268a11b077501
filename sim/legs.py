"""What every model of propagation gives: a path's impulse responses, leg by leg."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

Path = tuple[str, str]
"""A sender and a receiver."""
PATHS = (("source", "relay"), ("relay", "destination"), ("source", "destination"))  # the rows of Channels.links


@dataclass(frozen=True, eq=False)
class Legs:
    """A path at T instants. A leg to or from the surface has L taps, and the whole path has D."""

    incoming: np.ndarray
    """(T, L, M), from the sender to each element."""
    outgoing: np.ndarray
    """(T, L, M), from each element to the receiver."""
    direct: np.ndarray
    """(T, D), all that does not touch the surface."""
    cascade: np.ndarray
    """(D, L, L): how much of each pair of the legs' taps falls on each of the path's."""

    def columns(self) -> np.ndarray:
        """(T, D, M + 1): each element's cascaded impulse response, with the direct path last."""
        instants, _, elements = self.incoming.shape
        pairs = (self.incoming[:, :, None] * self.outgoing[:, None]).reshape(instants, -1, elements)
        cascaded = self.cascade.reshape(len(self.cascade), -1) @ pairs
        return np.concatenate([cascaded, self.direct[..., None]], axis=2)


class Propagation(Protocol):
    """One draw of a scene."""

    delays_samples: np.ndarray
    """(D,) of a path's taps. The first is 0."""
    doppler_rad_s: float
    """The fastest that any ray of one leg turns; 0 in a still room."""

    def legs(self, path: Path, times_s: np.ndarray) -> Legs: ...


def response(taps: np.ndarray, delays_samples: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(..., N, X) from (..., D, X) taps, at frequencies in cycles per sample."""
    return np.exp(-2j * np.pi * np.outer(frequencies, delays_samples)) @ taps


def is_relayed(paths: Sequence[Path]) -> bool:
    return any(sender == "relay" for sender, _ in paths)


def ends_of(paths: Sequence[Path]) -> list[Path]:
    """The paths, and then each leg to or from the surface once."""
    legs = (leg for sender, receiver in paths for leg in ((sender, "surface"), ("surface", receiver)))
    return [*paths, *dict.fromkeys(legs)]
