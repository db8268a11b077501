"""Where a scene puts a bench's radios, and the panels of its surface."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller import InputError
from sim.legs import Path, ends_of, is_relayed
from sim.scene import CLOSEST_M, Scene

Window = tuple[slice, slice]
"""A panel's part of the surface's (rows, columns) grid."""

# Receivers with no place of their own stand on the destination's circle around the surface, so far along the way to
# the source's bearing. Each new one halves a gap, so a few receivers are far apart, and adding one moves no other.
ARC_SHARES = (0.0, 0.4, 0.2, 0.6, 0.1, 0.3, 0.5, 0.7)
SHORTEST_ARC_RAD = math.pi / 3


@dataclass(frozen=True, eq=False)
class Plate:
    """Elements that stand upright in one plane."""

    elements: np.ndarray
    """(rows, columns): their numbers on the whole surface."""
    centre_m: np.ndarray
    normal: np.ndarray
    """The level unit vector along which it faces."""

    @property
    def right(self) -> np.ndarray:
        """The unit vector from its first column to its last."""
        return np.array([-self.normal[1], self.normal[0], 0.0])


@dataclass(frozen=True, eq=False)
class Layout:
    radios_m: dict[str, np.ndarray]
    plates: tuple[Plate, ...]

    def plate_numbers(self) -> np.ndarray:
        """(M,) the plate that each element stands on."""
        return self.in_order([np.full(plate.elements.size, number) for number, plate in enumerate(self.plates)])

    def in_order(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """(..., M) by element, from each plate's (..., its elements)."""
        if len(parts) == 1:
            return parts[0]
        numbers = np.concatenate([plate.elements.ravel() for plate in self.plates])
        return np.concatenate(parts, axis=-1)[..., np.argsort(numbers)]


def lay_out(scene: Scene, shape: tuple[int, int], paths: Sequence[Path], panels: Sequence[Window] = ()) -> Layout:
    """Raises InputError if the scene's places do not fit the bench, or if two ends of a path coincide."""
    layout = Layout(radio_places(scene, paths), _plates(scene, shape, panels))
    places_m = {name: [place_m] for name, place_m in layout.radios_m.items()}
    places_m["surface"] = [np.array(scene.surface_m), *(plate.centre_m for plate in layout.plates)]
    for first, second in ends_of(paths):
        if any(math.dist(one, other) < CLOSEST_M for one in places_m[first] for other in places_m[second]):
            names = (_key_of(end, scene) for end in (first, second))
            raise InputError(f"{' and '.join(names)} are the same place; move one by 1 cm or more")
    return layout


def radio_places(scene: Scene, paths: Sequence[Path]) -> dict[str, np.ndarray]:
    """By role. The receivers of a broadcast take `receivers_m` in the order of the paths."""
    receivers = list(dict.fromkeys(receiver for _, receiver in paths))
    if is_relayed(paths) or receivers == ["destination"]:
        return {role: np.array(getattr(scene, f"{role}_m")) for path in paths for role in path}
    if scene.receivers_m and len(scene.receivers_m) != len(receivers):
        raise InputError(
            f"scene.receivers_m lists {len(scene.receivers_m)} places; give one [x, y, z] for each of "
            f"{', '.join(receivers)}, in that order"
        )
    places_m = np.array(scene.receivers_m) if scene.receivers_m else _on_an_arc(scene, len(receivers))
    return {"source": np.array(scene.source_m)} | dict(zip(receivers, places_m, strict=True))


def _on_an_arc(scene: Scene, count: int) -> np.ndarray:
    """(count, 3) places as far from the surface as the destination, and as high. The first is the destination's."""
    centre = complex(*scene.surface_m[:2])
    to_source = complex(*scene.source_m[:2]) - centre
    to_destination = complex(*scene.destination_m[:2]) - centre
    arc_rad = float(np.angle(to_source * to_destination.conjugate()))
    arc_rad = math.copysign(max(abs(arc_rad), SHORTEST_ARC_RAD), arc_rad)
    steps = to_destination * (np.exp(1j * arc_rad * np.array(ARC_SHARES[:count])) - 1)
    return scene.destination_m + np.column_stack([steps.real, steps.imag, np.zeros(count)])


def _plates(scene: Scene, shape: tuple[int, int], panels: Sequence[Window]) -> tuple[Plate, ...]:
    """Panels with no places of their own are one plate. Places with no panels share the columns equally."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    centres_m = scene.panels_m or (scene.surface_m,)
    if scene.panels_m and panels:
        if len(panels) != len(centres_m):
            raise InputError(
                f"scene.panels_m lists {len(centres_m)} places and surface.panels has {len(panels)} panels; "
                "give one [x, y, z] for each, in the same order"
            )
        parts = [numbers[window] for window in panels]
    elif shape[1] % len(centres_m):
        raise InputError(
            f"scene.panels_m lists {len(centres_m)} places, which cannot share {shape[1]} columns equally; "
            "change one of the two, or list the panels in surface.panels"
        )
    else:
        parts = np.hsplit(numbers, len(centres_m))
    bearings_rad = np.radians(scene.bearings_deg)
    plates = []
    for index, (part, centre_m) in enumerate(zip(parts, centres_m, strict=True)):
        if scene.bearings_deg:
            normal = [math.cos(bearings_rad[index]), math.sin(bearings_rad[index]), 0.0]
        else:
            normal = [0.0, 1.0 if scene.source_m[1] > centre_m[1] else -1.0, 0.0]
        plates.append(Plate(part, np.array(centre_m), np.array(normal)))
    return tuple(plates)


def _key_of(end: str, scene: Scene) -> str:
    if end == "surface" and scene.panels_m:
        return "scene.surface_m or one of scene.panels_m"
    return f"scene.{end}_m" if f"{end}_m" in Scene.model_fields else f"receiver {end} in scene.receivers_m"
