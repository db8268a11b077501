"""A room by statistics: path loss, and multi-tap fading that moves in time."""

import math
from dataclasses import dataclass

import numpy as np

from sim.legs import Legs, Path, ends_of
from sim.scene import Scene

RAYS = 32


@dataclass(frozen=True)
class _Link:
    """Tap l of element m at time t is steady[l, m] + sum over rays of scatter[l, m, ray] exp(j doppler[l, ray] t)."""

    steady: np.ndarray
    scatter: np.ndarray
    doppler_rad_s: np.ndarray

    def taps(self, times_s: np.ndarray) -> np.ndarray:
        """(times, taps, elements)."""
        moving = self.scatter @ np.exp(1j * self.doppler_rad_s[..., None] * times_s)
        return self.steady + moving.transpose(2, 0, 1)


class Fading:
    """Every link fades on its own, the two directions between relay and surface included."""

    def __init__(self, scene: Scene, shape: tuple[int, int], paths: tuple[Path, ...], rng: np.random.Generator) -> None:
        self.delays_samples = np.arange(2 * scene.taps - 1) * scene.tap_spacing_samples
        self.doppler_rad_s = max_doppler_rad_s(scene.coherence_ms, scene.rician_k)
        taps = np.arange(scene.taps)
        self._cascade = (np.arange(2 * scene.taps - 1)[:, None, None] == taps[:, None] + taps).astype(complex)
        ends, relayed = ends_of(paths), len(paths) > 1
        self._links = {
            pair: _draw_link(scene, pair, relayed, shape, self.doppler_rad_s, stream)
            for pair, stream in zip(ends, rng.spawn(len(ends)), strict=True)
        }

    def legs(self, path: Path, times_s: np.ndarray) -> Legs:
        incoming, outgoing = (self._links[leg].taps(times_s) for leg in ((path[0], "surface"), ("surface", path[1])))
        direct = np.zeros((len(times_s), len(self.delays_samples)), complex)
        direct[:, : incoming.shape[1]] = self._links[path].taps(times_s)[..., 0]
        return Legs(incoming, outgoing, direct, self._cascade)


def max_doppler_rad_s(coherence_ms: float, rician_k: float) -> float:
    """Solves (K + J0(doppler * lag)) / (K + 1) = 0.5 at the coherence time, for Jakes' correlation J0.

    With K over 1 the line of sight alone keeps the correlation above 0.5; the scatter's then reaches 0 at that lag.
    """
    if math.isinf(coherence_ms):
        return 0.0
    argument = np.linspace(2.4048, 0, 200)  # from J0's first zero
    bessel = np.cos(np.outer(argument, np.sin(np.pi * (np.arange(RAYS) + 0.5) / RAYS))).mean(axis=1)
    return float(np.interp((1 - rician_k) / 2, bessel, argument)) / (coherence_ms * 1e-3)


def _draw_link(
    scene: Scene, ends: Path, relayed: bool, shape: tuple[int, int], doppler_rad_s: float, rng: np.random.Generator
) -> _Link:
    first, second = (np.array(getattr(scene, f"{end}_m")) for end in ends)
    distance_m = float(np.linalg.norm(first - second))
    loss_db = scene.loss_at_1m_db + 10 * scene.path_loss_exponent * math.log10(distance_m)
    loss_db += scene.extra_loss_db(ends, relayed)
    if "surface" in ends:
        toward = (first - second) / distance_m * (1 if ends[1] == "surface" else -1)
        row, column = np.indices(shape).reshape(2, -1)
        wavefront = np.exp(1j * np.pi * (column * toward[0] - row * toward[2]))  # half-wavelength spacing
    else:
        wavefront = np.ones(1, complex)
    power = 10 ** ((scene.first_tap_db - loss_db - scene.tap_decay_db * np.arange(scene.taps)) / 10)
    steady = np.zeros((scene.taps, len(wavefront)), complex)
    steady[0] = np.sqrt(power.sum() * scene.rician_k / (scene.rician_k + 1)) * wavefront
    steady *= np.exp(2j * np.pi * rng.random())
    rays = RAYS if doppler_rad_s else 1
    scatter = rng.normal(size=(*steady.shape, 2 * rays)).view(complex)
    scatter *= np.sqrt(power / (scene.rician_k + 1) / (2 * rays))[:, None, None]
    angles = np.pi * (np.arange(rays) + rng.random((scene.taps, rays))) / rays
    return _Link(steady, scatter, doppler_rad_s * np.cos(angles))
