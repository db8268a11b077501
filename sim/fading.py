"""A room by statistics: path loss, and multi-tap fading that moves in time."""

import math
from dataclasses import dataclass

import numpy as np

from sim.layout import Layout, Plate
from sim.legs import Legs, Path, ends_of, is_relayed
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

    def __init__(self, scene: Scene, layout: Layout, paths: tuple[Path, ...], rng: np.random.Generator) -> None:
        self.delays_samples = np.arange(2 * scene.taps - 1) * scene.tap_spacing_samples
        self.doppler_rad_s = max_doppler_rad_s(scene.coherence_ms, scene.rician_k)
        taps = np.arange(scene.taps)
        self._cascade = (np.arange(2 * scene.taps - 1)[:, None, None] == taps[:, None] + taps).astype(complex)
        ends = ends_of(paths)
        self._links = {
            pair: _draw_link(scene, pair, is_relayed(paths), layout, self.doppler_rad_s, stream)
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
    scene: Scene, ends: Path, relayed: bool, layout: Layout, doppler_rad_s: float, rng: np.random.Generator
) -> _Link:
    if "surface" in ends:
        radio_m = layout.radios_m[ends[0] if ends[1] == "surface" else ends[1]]
        waves = [_plane_wave(plate, radio_m) * np.exp(2j * np.pi * rng.random()) for plate in layout.plates]
        wavefront = layout.in_order(waves)
        distances_m = np.array([math.dist(radio_m, plate.centre_m) for plate in layout.plates])[layout.plate_numbers()]
    else:
        wavefront = np.exp(2j * np.pi * rng.random(1))
        distances_m = np.array([math.dist(*(layout.radios_m[end] for end in ends))])
    loss_db = scene.loss_at_1m_db + 10 * scene.path_loss_exponent * np.log10(distances_m)
    loss_db += scene.extra_loss_db(ends, relayed)
    power = 10 ** ((scene.first_tap_db - loss_db - scene.tap_decay_db * np.arange(scene.taps)[:, None]) / 10)
    steady = np.zeros(power.shape, complex)
    steady[0] = np.sqrt(power.sum(axis=0) * scene.rician_k / (scene.rician_k + 1)) * wavefront
    rays = RAYS if doppler_rad_s else 1
    scatter = rng.normal(size=(*steady.shape, 2 * rays)).view(complex)
    scatter *= np.sqrt(power / (scene.rician_k + 1) / (2 * rays))[..., None]
    angles = np.pi * (np.arange(rays) + rng.random((scene.taps, rays))) / rays
    return _Link(steady, scatter, doppler_rad_s * np.cos(angles))


def _plane_wave(plate: Plate, radio_m: np.ndarray) -> np.ndarray:
    """A radio's phase at each of a plate's elements, which are half a wavelength apart."""
    toward = (radio_m - plate.centre_m) / math.dist(radio_m, plate.centre_m)
    row, column = np.indices(plate.elements.shape).reshape(2, -1)
    return np.exp(1j * np.pi * (column * (toward @ plate.right) - row * toward[2]))
