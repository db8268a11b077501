"""A person who walks to and fro, and shadows the rays that they cross."""

import math
from dataclasses import dataclass

import numpy as np

WIDTH_M = 0.5
CROSS_SECTION_M2 = 0.5
CHEST_M = 0.1  # above the surface's centre: the height from which the person scatters


@dataclass(frozen=True, eq=False)
class Walker:
    ends_m: np.ndarray
    """(2, 2): x and y of the two turning points."""
    speed_m_s: float
    start: float
    """How much of the way there and back lies behind at time 0."""

    def positions_m(self, times_s: np.ndarray) -> np.ndarray:
        """(T, 2)."""
        way_m = self.ends_m[1] - self.ends_m[0]
        rounds = self.start + times_s * self.speed_m_s / (2 * max(math.hypot(*way_m), 1e-9))
        return self.ends_m[0] + np.outer(1 - np.abs(1 - 2 * (rounds % 1)), way_m)


def shadow(person_m: np.ndarray, starts_m: np.ndarray, ends_m: np.ndarray, wavelength_m: float) -> np.ndarray:
    """(T, R) factors on the fields of R rays, for a person at (T, 2). The rays' ends broadcast to (R, 3).

    The person is a tall, absorbing strip that faces the ray: Fresnel diffraction at two knife edges. The shadow fades
    out over one width as the person passes either end of the ray.
    """
    from scipy.special import fresnel

    start, end = (points[..., 0] + 1j * points[..., 1] for points in (starts_m, ends_m))
    length_m = np.maximum(np.abs(end - start), 1e-9)
    place = ((person_m[:, :1] + 1j * person_m[:, 1:]) - start) * np.conj(end - start) / length_m  # along + j across
    edges = place + 0.5j * WIDTH_M * np.array([-1, 1])[:, None, None]
    detour_m = np.maximum(np.abs(edges) + np.abs(edges - length_m) - length_m, 0)
    sine, cosine = fresnel(np.sign(edges.imag) * 2 * np.sqrt(detour_m / wavelength_m))
    blocked = (1 + 1j) / 2 * ((cosine[1] - cosine[0]) - 1j * (sine[1] - sine[0]))
    between = np.clip(np.minimum(place.real, length_m - place.real) / WIDTH_M, 0, 1)
    return 1 - blocked * between**2 * (3 - 2 * between)
