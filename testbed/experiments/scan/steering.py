"""Steering by geometry.

Directions are those of someone who faces the surface: azimuth grows to their right, towards the last column, and
elevation upwards, towards the first row. (0, 0) is the surface's normal.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from controller import InputError
from controller.states import round_to_states
from testbed.bench.file import Bench
from testbed.devices.surface import Surface
from testbed.devices.virtual_world import layout_of
from testbed.experiments.scan.codebooks import Codebook, check_size

PHASES = 4  # an even number cancels the direct path's cross term, and four also even out the rounding to states


@dataclass(frozen=True)
class Place:
    """As seen from the surface's centre."""

    azimuth_deg: float
    elevation_deg: float
    range_m: float = math.inf

    def __str__(self) -> str:
        distance = f"{self.range_m:.2f} m away" if math.isfinite(self.range_m) else "far away"
        return f"azimuth {self.azimuth_deg:.1f}, elevation {self.elevation_deg:.1f} degrees, {distance}"

    def paths_m(self, shape: tuple[int, int], spacing_m: float) -> np.ndarray:
        """(M,) how much further it is from each element than from the centre."""
        down, right = spacing_m * (np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2)
        azimuth, elevation = math.radians(self.azimuth_deg), math.radians(self.elevation_deg)
        along_m = right * math.sin(azimuth) * math.cos(elevation) - down * math.sin(elevation)
        if math.isinf(self.range_m):
            return -along_m
        return np.sqrt(np.maximum(self.range_m**2 - 2 * self.range_m * along_m + right**2 + down**2, 0)) - self.range_m


def steering_codebook(
    bench: Bench,
    surface: Surface,
    sender: str,
    azimuths_deg: Sequence[float],
    elevations_deg: Sequence[float],
    source: Place | None = None,
    spacing_m: float | None = None,
    range_m: float = math.inf,
    phases: int = PHASES,
) -> Codebook:
    """Patterns that bring the waves from `source` into phase in each direction, `range_m` away.

    A beam b adds to the direct path d, and |d + b|^2 may even dip where the beam is strongest. So each direction is
    shown with `phases` evenly spread common phases, whose mean power is |d|^2 + |b|^2.
    """
    if len(bench.scene.panels_m) > 1:
        raise InputError("steering needs one flat surface, and scene.panels_m has several; use --codebook random")
    wavelength_m = speed_of_light / bench.waveform.carrier_hz
    spacing_m = spacing_m if spacing_m is not None else bench.scene.spacing_m or wavelength_m / 2
    source = source or place_in_scene(bench, sender)
    if not 1e-4 <= spacing_m <= 1:
        raise InputError(f"--spacing-m {spacing_m}: give the distance from one element to the next, in metres")
    if not (range_m > 0 and source.range_m > 0):
        raise InputError("a range must be above zero; leave it out for the far field")
    if not all(
        abs(angle) <= 90 for angle in (*azimuths_deg, *elevations_deg, source.azimuth_deg, source.elevation_deg)
    ):
        raise InputError("azimuths and elevations are degrees from the surface's normal, from -90 to 90")
    check_size(len(azimuths_deg) * len(elevations_deg) * phases, surface)
    aims = [Place(azimuth, elevation, range_m) for elevation in elevations_deg for azimuth in azimuths_deg]
    incoming_m, common = source.paths_m(surface.shape, spacing_m), np.arange(phases)[:, None] / phases
    turns = ((incoming_m + aim.paths_m(surface.shape, spacing_m)) / wavelength_m + common for aim in aims)
    states = [round_to_states(np.exp(2j * np.pi * each), surface.table).astype(np.uint8) for each in turns]
    return Codebook(
        np.concatenate(states),
        f"steering, for elements {spacing_m * 1e3:.1f} mm apart and the {sender} at {source}",
        {
            "azimuth_deg": [aim.azimuth_deg for aim in aims for _ in range(phases)],
            "elevation_deg": [aim.elevation_deg for aim in aims for _ in range(phases)],
        },
    )


def place_in_scene(bench: Bench, role: str) -> Place:
    """Where [scene] puts a radio."""
    scene = bench.scene
    if not (bench.simulated or scene.propagation == "geometry"):
        raise InputError(f"steering needs the {role}'s position; add --source-at AZIMUTH,ELEVATION,RANGE_M")
    layout = layout_of(bench)
    plate = layout.plates[0]
    way_m = layout.radios_m[role] - plate.centre_m
    right, out, up = way_m @ plate.right, way_m @ plate.normal, way_m[2]
    range_m = math.hypot(right, out, up)
    return Place(math.degrees(math.atan2(right, abs(out))), math.degrees(math.asin(up / range_m)), range_m)


def parse_angles(option: str, text: str) -> list[float]:
    """FIRST:LAST:STEP with both ends included, or one angle."""
    numbers = _numbers(text, ":")
    if len(numbers) == 1:
        return numbers
    if len(numbers) != 3 or not (-90 <= numbers[0] <= numbers[1] <= 90 and 0.01 <= numbers[2] <= 180):
        raise InputError(f"{option} {text}: write FIRST:LAST:STEP in degrees, rising within -90 to 90, as in -60:60:5")
    first, last, step = numbers
    return [round(first + index * step, 6) for index in range(int((last - first) / step + 1e-6) + 1)]


def parse_place(text: str) -> Place:
    if len(numbers := _numbers(text, ",")) not in (2, 3):
        raise InputError(f"--source-at {text}: write AZIMUTH,ELEVATION,RANGE_M, as in -30,0,1.5")
    return Place(*numbers)


def _numbers(text: str, separator: str) -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        return []
