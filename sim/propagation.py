"""Drawing a scene: a room for the simulated bench, or one instant's channels for work offline."""

import math

import numpy as np

from controller import Channels, InputError
from sim.fading import Fading
from sim.geometry import Geometry
from sim.layout import Layout, lay_out
from sim.legs import PATHS, Path, Propagation, response
from sim.scene import Scene


def draw_room(
    scene: Scene,
    layout: Layout,
    paths: tuple[Path, ...],
    carrier_hz: float,
    sample_rate_hz: float,
    rng: np.random.Generator,
) -> Propagation:
    if scene.propagation == "geometry":
        return Geometry(scene, layout, paths, carrier_hz, sample_rate_hz, rng)
    return Fading(scene, layout, paths, rng)


def draw_channels(
    scene: Scene,
    elements: int,
    subcarriers: int,
    rng: np.random.Generator,
    carrier_hz: float = 2.4e9,
    sample_rate_hz: float = 4e6,
    rows: int | None = None,
    relayed: bool = True,
) -> Channels:
    """An offline draw of a relay or a plain link, on all N subcarriers of an N-point DFT.

    Without `rows`, the surface is as square as `elements` allows.

    Only a scene by geometry depends on the carrier and the sample rate. Its subcarriers run from the lowest up.
    With `scene.panels_m` the elements are shared equally among those places, and each panel is as square as it can be.
    """
    if scene.channels:
        raise InputError(f"scene.channels is not drawn at random; give this command {scene.channels} as its channels")
    each, left_over = divmod(elements, max(len(scene.panels_m), 1))
    if left_over:
        raise InputError(f"the {len(scene.panels_m)} places of scene.panels_m cannot share {elements} elements equally")
    rows = rows or max(n for n in range(1, math.isqrt(each) + 1) if each % n == 0)
    still = scene.model_copy(update={"coherence_ms": math.inf})
    paths = PATHS if relayed else PATHS[-1:]
    room = draw_room(still, lay_out(still, (rows, elements // rows), paths), paths, carrier_hz, sample_rate_hz, rng)
    frequencies = (np.arange(subcarriers) - subcarriers // 2 * (scene.propagation == "geometry")) / subcarriers
    links = [response(room.legs(path, np.zeros(1)).columns()[0], room.delays_samples, frequencies) for path in paths]
    if not relayed:
        return Channels.single_link(links[0][:, -1], links[0][:, :-1], scene.source_power_w, scene.noise_power_w)
    relay, forward, overheard = links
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
