"""Drawing a scene: a room for the simulated bench, or one instant's channels for work offline."""

import math

import numpy as np

from controller import Channels, InputError
from sim.fading import Fading
from sim.geometry import Geometry
from sim.legs import PATHS, Path, Propagation, ends_of, response
from sim.scene import CLOSEST_M, Scene


def draw_room(
    scene: Scene,
    shape: tuple[int, int],
    paths: tuple[Path, ...],
    carrier_hz: float,
    sample_rate_hz: float,
    rng: np.random.Generator,
) -> Propagation:
    for first, second in ends_of(paths):
        if math.dist(getattr(scene, f"{first}_m"), getattr(scene, f"{second}_m")) < CLOSEST_M:
            raise InputError(f"scene.{first}_m and scene.{second}_m are the same place; move one by 1 cm or more")
    if scene.propagation == "geometry":
        return Geometry(scene, shape, paths, carrier_hz, sample_rate_hz, rng)
    return Fading(scene, shape, paths, rng)


def draw_channels(
    scene: Scene,
    elements: int,
    subcarriers: int,
    rng: np.random.Generator,
    carrier_hz: float = 2.4e9,
    sample_rate_hz: float = 4e6,
) -> Channels:
    """An offline draw: all N subcarriers of an N-point DFT, and a surface as square as `elements` allows.

    Only a scene by geometry depends on the carrier and the sample rate. Its subcarriers run from the lowest up.
    """
    rows = max(n for n in range(1, math.isqrt(elements) + 1) if elements % n == 0)
    still = scene.model_copy(update={"coherence_ms": math.inf})
    room = draw_room(still, (rows, elements // rows), PATHS, carrier_hz, sample_rate_hz, rng)
    frequencies = (np.arange(subcarriers) - subcarriers // 2 * (scene.propagation == "geometry")) / subcarriers
    relay, forward, overheard = (
        response(room.legs(path, np.zeros(1)).columns()[0], room.delays_samples, frequencies) for path in PATHS
    )
    return Channels(
        g_sr=relay[:, -1],
        h_sir=relay[:, :-1],
        g_rd=forward[:, -1],
        h_rid=forward[:, :-1],
        h_sid=overheard[:, :-1],
        g_sd=overheard[:, -1],
        source_power_w=scene.source_power_w,
        relay_power_w=scene.relay_power_w,
        noise_power_w=scene.noise_power_w,
    )
