"""A room by geometry: spherical waves between antennas, elements and point scatterers, with a free-space budget.

A ray of length d between antennas of gains G1 and G2 has the gain sqrt(G1 G2) wavelength / (4 pi d) exp(-j k d), as in
Friis' formula. One that bounces off a scatterer of cross-section s follows the bistatic radar equation: the same with
d1 d2 sqrt(4 pi / s) for the d that divides. The room is reciprocal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller import InputError
from sim.fading import max_doppler_rad_s
from sim.layout import Layout, Plate
from sim.legs import Legs, Path, is_relayed
from sim.scene import Scene
from sim.walker import CHEST_M, CROSS_SECTION_M2, Walker, shadow

LIGHT_M_S = 299_792_458.0
# The scatterers' box, from the centre of a surface that faces -y. It is the bench of the preset `room`, grown by 2 m
# each way and 1.2 m up and down. It does not follow the radios, so moving one leaves the room as it was.
ROOM_M = np.array([[-4.45, -5.45, -1.4186], [4.0, 2.0, 1.4186]])
CLEARANCE_M = 0.5  # nothing scatters as if it were nearer than this to an antenna or an element
SIDELOBES = 10**-2.5  # of a horn's peak gain, and of an element's behind the surface
DIPOLE_GAIN = 1.64
MAX_TAPS = 48
TAP_ERROR = 1e-3  # the most by which the taps may misstate a ray, anywhere in the sampled band

Pattern = Callable[[np.ndarray], np.ndarray]
"""Power gains towards (..., 3) unit vectors."""


@dataclass(frozen=True, eq=False)
class _End:
    """A radio's antenna, or a plate's elements."""

    points_m: np.ndarray
    """(P, 3)."""
    pattern: Pattern

    @property
    def centre_m(self) -> np.ndarray:
        return self.points_m.mean(axis=0)

    def reach(self, targets_m: np.ndarray, wavelength_m: float, nearest_m: float = 0.0) -> np.ndarray:
        """(R, P): sqrt(G) exp(-j k d) / d from each point to each of (R, 3) targets."""
        ways_m = targets_m[:, None] - self.points_m
        distances_m = np.maximum(np.linalg.norm(ways_m, axis=2), 1e-9)
        amplitudes = np.sqrt(self.pattern(ways_m / distances_m[..., None])) / np.maximum(distances_m, nearest_m)
        return amplitudes * np.exp(-2j * np.pi * distances_m / wavelength_m)


@dataclass(frozen=True, eq=False)
class _Rays:
    """From one antenna to the P points of another end, with no person in the room."""

    antenna: _End
    far: _End
    delays_m: np.ndarray
    """(taps,) as lengths."""
    scale: float
    sight: np.ndarray
    """(taps, P): the line of sight."""
    scattered: np.ndarray
    """(scatterers, P)."""
    scattered_taps: np.ndarray
    """(taps, scatterers): how each scatterer's delay is shared among the taps."""


class Geometry:
    def __init__(
        self,
        scene: Scene,
        layout: Layout,
        paths: tuple[Path, ...],
        carrier_hz: float,
        sample_rate_hz: float,
        rng: np.random.Generator,
    ) -> None:
        self._wavelength_m = LIGHT_M_S / carrier_hz
        self._layout = layout
        ends = {role: _antenna(scene, place_m) for role, place_m in layout.radios_m.items()}
        plates = [_elements(scene, plate, self._wavelength_m) for plate in layout.plates]
        self._chest_m = scene.surface_m[2] + CHEST_M

        low_m, high_m = np.sort(_corners_m(scene), axis=0)
        self._scatterers_m = rng.uniform(low_m, high_m, (scene.scatterers, 3))
        self._strengths = rng.normal(size=(scene.scatterers, 2)) @ [1, 1j] * math.sqrt(scene.scatterer_m2 / (8 * np.pi))
        self.doppler_rad_s = max_doppler_rad_s(scene.coherence_ms, 0.0)
        self._dopplers_rad_s = self.doppler_rad_s * np.cos(np.pi * rng.random(scene.scatterers))
        self._walker, bounces_m = None, self._scatterers_m
        if scene.walker_m:
            speed_m_s = scene.walker_speed_m_s * math.isfinite(scene.coherence_ms)
            self._walker = Walker(np.array(scene.walker_m), speed_m_s, rng.random())
            self.doppler_rad_s += 4 * np.pi * speed_m_s / self._wavelength_m
            bounces_m = np.concatenate([bounces_m, self._chests_m(self._walker.ends_m)])

        # No ray is longer than the way from an antenna to the farthest thing and on from there.
        places_m = np.concatenate([end.points_m for end in (*ends.values(), *plates)])
        centres_m = np.array([end.centre_m for end in (*ends.values(), *plates)])
        reaches_m = np.linalg.norm(np.concatenate([bounces_m, places_m])[:, None] - centres_m, axis=2)
        longest_m = 2 * reaches_m.max() if len(bounces_m) else reaches_m.max()
        leg_m, whole_m = (_tap_delays_m(count * longest_m, sample_rate_hz) for count in (1, 2))
        self.delays_samples = whole_m * sample_rate_hz / LIGHT_M_S
        self._cascade = _shares(whole_m, leg_m[:, None] + leg_m).astype(complex)

        def trace(path: Path, far: _End, delays_m: np.ndarray) -> _Rays:
            return self._trace(ends[path[0]], far, delays_m, scene.extra_loss_db(path, is_relayed(paths)))

        self._to_plates = {role: [trace((role, "surface"), plate, leg_m) for plate in plates] for role in ends}
        self._direct = {path: trace(path, ends[path[1]], whole_m) for path in paths}

    def legs(self, path: Path, times_s: np.ndarray) -> Legs:
        incoming, outgoing = (
            self._layout.in_order([self._taps(rays, times_s) for rays in self._to_plates[role]]) for role in path
        )
        return Legs(incoming, outgoing, self._taps(self._direct[path], times_s)[..., 0], self._cascade)

    def _trace(self, antenna: _End, far: _End, delays_m: np.ndarray, loss_db: float) -> _Rays:
        wavelength_m = self._wavelength_m
        scale = wavelength_m / (4 * np.pi) * 10 ** (-loss_db / 20)
        ways_m = far.points_m - antenna.centre_m
        lengths_m = np.linalg.norm(ways_m, axis=1)
        # Friis' formula holds in the far field; nearer than a wavelength the gain stops rising.
        sight = far.reach(antenna.points_m, wavelength_m, wavelength_m)[0]
        sight *= scale * np.sqrt(antenna.pattern(ways_m / np.maximum(lengths_m, 1e-9)[:, None]))
        gains, shares = self._bounce(antenna, far, self._scatterers_m, delays_m)
        scattered = scale * self._strengths[:, None] * gains
        return _Rays(antenna, far, delays_m, scale, _shares(delays_m, lengths_m) * sight, scattered, shares)

    def _bounce(
        self, antenna: _End, far: _End, points_m: np.ndarray, delays_m: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (R, P) gains of rays by way of R points, and their (taps, R) shares of the taps."""
        there, on = (end.reach(points_m, self._wavelength_m, CLEARANCE_M) for end in (antenna, far))
        lengths_m = sum(np.linalg.norm(points_m - end.centre_m, axis=1) for end in (antenna, far))
        return there * on, _shares(delays_m, np.asarray(lengths_m))

    def _taps(self, rays: _Rays, times_s: np.ndarray) -> np.ndarray:
        """(T, taps, P)."""
        turns = np.exp(1j * np.outer(times_s, self._dopplers_rad_s))
        if not self._walker:
            return rays.sight + (rays.scattered_taps * turns[:, None]) @ rays.scattered
        person_m = self._walker.positions_m(times_s)
        for end in (rays.antenna, rays.far):
            turns *= shadow(person_m, end.centre_m, self._scatterers_m, self._wavelength_m)
        sight = rays.sight * shadow(person_m, rays.antenna.centre_m, rays.far.points_m, self._wavelength_m)[:, None]
        gains, shares = self._bounce(rays.antenna, rays.far, self._chests_m(person_m), rays.delays_m)
        echo = rays.scale * math.sqrt(CROSS_SECTION_M2 / (4 * np.pi)) * shares.T[..., None] * gains[:, None]
        return sight + echo + (rays.scattered_taps * turns[:, None]) @ rays.scattered

    def _chests_m(self, spots_m: np.ndarray) -> np.ndarray:
        return np.column_stack([spots_m, np.full(len(spots_m), self._chest_m)])


def _corners_m(scene: Scene) -> np.ndarray:
    """(2, 3) of the box that holds the scatterers. Most of it lies on the source's side of the surface."""
    if scene.room_m:
        return np.array(scene.room_m)
    return scene.surface_m + ROOM_M * (1, -1 if scene.source_m[1] > scene.surface_m[1] else 1, 1)


def _antenna(scene: Scene, place_m: np.ndarray) -> _End:
    aim = (scene.surface_m - place_m) / math.dist(scene.surface_m, tuple(place_m))
    peak = 10 ** (scene.horn_gain_dbi / 10)

    def horn(ways: np.ndarray) -> np.ndarray:
        """cos^q has a directivity of 2 (q + 1)."""
        return peak * np.maximum(np.maximum(ways @ aim, 0) ** (peak / 2 - 1), SIDELOBES)

    def dipole(ways: np.ndarray) -> np.ndarray:
        return DIPOLE_GAIN * np.cos(np.pi / 2 * ways[..., 2]) ** 2 / np.maximum(1 - ways[..., 2] ** 2, 1e-9)

    patterns: dict[str, Pattern] = {"horn": horn, "dipole": dipole, "isotropic": lambda ways: np.ones(ways.shape[:-1])}
    return _End(place_m[None], patterns[scene.antenna])


def _elements(scene: Scene, plate: Plate, wavelength_m: float) -> _End:
    """An element has the gain of its own projected area."""
    shape = plate.elements.shape
    spacing_m = scene.spacing_m or wavelength_m / 2
    down, right = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    points_m = plate.centre_m + spacing_m * (np.outer(right, plate.right) + np.outer(down, (0, 0, -1)))
    peak = 4 * np.pi * (spacing_m / wavelength_m) ** 2
    return _End(points_m, lambda ways: peak * np.maximum(ways @ plate.normal, SIDELOBES))


def _tap_delays_m(longest_m: float, sample_rate_hz: float) -> np.ndarray:
    """Chebyshev points from 0 to `longest_m`, enough for a polynomial through them to give any delay between."""
    half_turn_rad = np.pi * longest_m * sample_rate_hz / LIGHT_M_S / 2  # at the band's edge, from the middle delay
    for count in range(2, MAX_TAPS + 1):
        if 4 * (half_turn_rad / 2) ** count / math.factorial(count) < TAP_ERROR:
            return longest_m * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    raise InputError(
        f"the scene's rays are up to {longest_m:.0f} m long, too long to trace at {sample_rate_hz / 1e6:g} MS/s; "
        'bring the positions closer, lower the sample rate, or use propagation = "fading"'
    )


def _shares(delays_m: np.ndarray, lengths_m: np.ndarray) -> np.ndarray:
    """(taps, ...): Lagrange's weights, with which rays of these lengths are spread over the taps."""
    degree = len(delays_m) - 1
    nodes, wanted = (
        np.polynomial.chebyshev.chebvander(2 * x / delays_m[-1] - 1, degree) for x in (delays_m, lengths_m)
    )
    return np.moveaxis(wanted @ np.linalg.inv(nodes), -1, 0)
