"""Path loss and multi-tap fading that moves in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller import Channels, InputError
from sim.scene import CLOSEST_M, Scene

RAYS = 32
PATHS = (("source", "relay"), ("relay", "destination"), ("source", "destination"))  # the rows of Channels.links

Path = tuple[str, str]
"""A sender and a receiver."""


@dataclass(frozen=True)
class _Link:
    """Tap l of element m at time t is steady[l, m] + sum over rays of scatter[l, m, ray] exp(j doppler[l, ray] t)."""

    steady: np.ndarray
    scatter: np.ndarray
    doppler_rad_s: np.ndarray

    def taps(self, times_s: np.ndarray) -> np.ndarray:
        """(taps, elements, times)."""
        return self.steady[..., None] + self.scatter @ np.exp(1j * self.doppler_rad_s[..., None] * times_s)


class Propagation:
    """One draw of a scene. Every link fades on its own, the two directions between relay and surface included."""

    def __init__(
        self, scene: Scene, shape: tuple[int, int], rng: np.random.Generator, paths: Sequence[Path] = PATHS
    ) -> None:
        self.scene = scene
        self.delays_samples = np.arange(2 * scene.taps - 1) * scene.tap_spacing_samples
        legs = (leg for sender, receiver in paths for leg in ((sender, "surface"), ("surface", receiver)))
        ends = [*paths, *dict.fromkeys(legs)]
        relayed = any("relay" in path for path in paths)
        doppler_rad_s = _max_doppler_rad_s(scene)
        self._links = {
            pair: _draw_link(scene, pair, relayed, shape, doppler_rad_s, stream)
            for pair, stream in zip(ends, rng.spawn(len(ends)), strict=True)
        }

    def taps(self, sender: str, receiver: str, times_s: np.ndarray) -> np.ndarray:
        """(delays, M + 1, times): each element's cascaded impulse response, with the direct path last."""
        incoming = self._links[sender, "surface"].taps(times_s)
        outgoing = self._links["surface", receiver].taps(times_s)
        count, elements, _ = incoming.shape
        result = np.zeros((2 * count - 1, elements + 1, len(times_s)), complex)
        for delay, tap in enumerate(incoming):
            result[delay : delay + count, :-1] += tap * outgoing
        result[:count, -1:] = self._links[sender, receiver].taps(times_s)
        return result

    def response(self, path: Path, frequencies: np.ndarray, time_s: float) -> np.ndarray:
        """(frequencies, M + 1), with the frequencies in cycles per sample."""
        transform = np.exp(-2j * np.pi * np.outer(frequencies, self.delays_samples))
        return transform @ self.taps(*path, np.array([time_s]))[..., 0]

    def channels(self, frequencies: np.ndarray, time_s: float = 0.0, subcarrier_spacing_hz: float = 15e3) -> Channels:
        """The true channels at `frequencies`, in cycles per sample."""
        relay, forward, overheard = (self.response(path, frequencies, time_s) for path in PATHS)
        return Channels(
            g_sr=relay[:, -1],
            h_sir=relay[:, :-1],
            g_rd=forward[:, -1],
            h_rid=forward[:, :-1],
            h_sid=overheard[:, :-1],
            g_sd=overheard[:, -1],
            source_power_w=self.scene.source_power_w,
            relay_power_w=self.scene.relay_power_w,
            noise_power_w=self.scene.noise_power_w,
            subcarrier_spacing_hz=subcarrier_spacing_hz,
        )


def draw_channels(scene: Scene, elements: int, subcarriers: int, rng: np.random.Generator) -> Channels:
    """An offline draw: all N subcarriers of an N-point DFT, and a surface as square as `elements` allows."""
    rows = max(n for n in range(1, math.isqrt(elements) + 1) if elements % n == 0)
    still = scene.model_copy(update={"coherence_ms": math.inf})
    return Propagation(still, (rows, elements // rows), rng).channels(np.arange(subcarriers) / subcarriers)


def _max_doppler_rad_s(scene: Scene) -> float:
    """Solves (K + J0(doppler * lag)) / (K + 1) = 0.5 at the coherence time, for Jakes' correlation J0.

    With K over 1 the line of sight alone keeps the correlation above 0.5; the scatter's then reaches 0 at that lag.
    """
    if math.isinf(scene.coherence_ms):
        return 0.0
    argument = np.linspace(2.4048, 0, 200)  # from J0's first zero
    bessel = np.cos(np.outer(argument, np.sin(np.pi * (np.arange(RAYS) + 0.5) / RAYS))).mean(axis=1)
    return float(np.interp((1 - scene.rician_k) / 2, bessel, argument)) / (scene.coherence_ms * 1e-3)


def _draw_link(
    scene: Scene, ends: Path, relayed: bool, shape: tuple[int, int], doppler_rad_s: float, rng: np.random.Generator
) -> _Link:
    first, second = (np.array(getattr(scene, f"{end}_m")) for end in ends)
    distance_m = float(np.linalg.norm(first - second))
    if distance_m < CLOSEST_M:
        raise InputError(f"scene.{ends[0]}_m and scene.{ends[1]}_m are the same place; move one by 1 cm or more")
    loss_db = scene.loss_at_1m_db + 10 * scene.path_loss_exponent * math.log10(distance_m)
    loss_db += scene.blockage_db * ("relay" in ends)
    if "surface" in ends:
        toward = (first - second) / distance_m * (1 if ends[1] == "surface" else -1)
        row, column = np.indices(shape).reshape(2, -1)
        wavefront = np.exp(1j * np.pi * (column * toward[0] - row * toward[2]))  # half-wavelength spacing
    else:
        loss_db += scene.leak_loss_db if relayed and "relay" not in ends else scene.direct_loss_db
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
