"""The SNRs of a steering scan as a map over azimuth and elevation.

With a direct path d and a beam b, the power under the common phase p is |d|^2 + |b|^2 + 2 |d| |b| cos(p - p0). Its mean
over the phases is the measured map. Where d is the stronger and drifts, that map peaks whenever d did. So the peak is
taken from the beam alone: the mean plus the cosine's amplitude is (|d| + |b|)^2, and most directions miss the receiver,
so the median of the neighbours in time is |d|^2.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed.files.csv_out import write_csv
from testbed.lab.reading import to_db
from testbed.records.scan_record import ScanLine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE, TABLE = "beam_map.png", "beam_map.csv"
NEIGHBOURS = 25  # directions, or a whole row if that is longer: over twice as many as a main lobe covers
SHOWN_DB = 25.0  # below the peak: anything weaker is mostly the error of the estimate of d
_MARK: dict[str, Any] = {"marker": "+", "color": "#d00000", "markersize": 9, "markeredgewidth": 1.2}


@dataclass(frozen=True, eq=False)
class BeamMap:
    azimuths_deg: np.ndarray
    elevations_deg: np.ndarray
    snr_db: np.ndarray
    """(elevations, azimuths): the mean power over subcarriers and common phases. NaN where not measured."""
    beam_db: np.ndarray
    """The SNR that the beam is estimated to give with no direct path."""

    @property
    def peak(self) -> tuple[float, float]:
        """Its azimuth and elevation."""
        row, column = np.unravel_index(np.nanargmax(self.beam_db), self.beam_db.shape)
        return float(self.azimuths_deg[column]), float(self.elevations_deg[row])


def beam_map(lines: Sequence[ScanLine], link: str) -> BeamMap:
    """A direction that lacks some of its phases, after Ctrl-C or a burst, is left out."""
    powers: dict[tuple[Any, Any], list[float]] = {}
    for line in lines:
        powers.setdefault((line.azimuth_deg, line.elevation_deg), []).append(10 ** (line.mean_snr_db(link) / 10))
    phases = max(map(len, powers.values()))
    whole = {aim: values for aim, values in powers.items() if len(values) == phases}
    (azimuths, columns), (elevations, rows) = (np.unique(each, return_inverse=True) for each in np.array([*whole]).T)
    mean, amplitude = np.mean([*whole.values()], axis=1), np.sqrt(2) * np.std([*whole.values()], axis=1)
    reach = max(NEIGHBOURS, len(azimuths)) // 2
    direct = np.median(sliding_window_view(np.pad(mean, reach, "symmetric"), 2 * reach + 1), axis=1)
    maps = np.full((2, len(elevations), len(azimuths)), np.nan)
    maps[:, rows, columns] = to_db(mean), to_db(np.maximum(np.sqrt(mean + amplitude) - np.sqrt(direct), 0) ** 2)
    return BeamMap(azimuths, elevations, *maps)


def save_beam_maps(maps: Mapping[str, BeamMap], folder: Path, simulated: bool) -> None:
    from testbed.studies.figures.style import PAGE_IN
    from testbed.views.paper_figure import paper_figure

    write_csv(folder / TABLE, [row for link, beam in maps.items() for row in _rows(link, beam)])
    with paper_figure(folder / FIGURE, 2.3 * len(maps), PAGE_IN) as figure:
        for (left, right), (link, beam) in zip(figure.subplots(len(maps), 2, squeeze=False), maps.items(), strict=True):
            _draw(left, beam, beam.snr_db)
            _draw(right, beam, np.maximum(beam.beam_db, np.nanmax(beam.beam_db) - SHOWN_DB))
            left.set_title(f"{link}: as measured{' on a simulated bench' * simulated}")
            right.set_title("The beam alone, estimated: peak at ({:g}°, {:g}°)".format(*beam.peak))


def _rows(link: str, beam: BeamMap) -> Iterator[dict[str, Any]]:
    for row, column in np.argwhere(~np.isnan(beam.snr_db)):
        aim = {"azimuth_deg": beam.azimuths_deg[column], "elevation_deg": beam.elevations_deg[row]}
        levels = {"mean_snr_db": beam.snr_db[row, column], "estimated_beam_db": beam.beam_db[row, column]}
        yield {"link": link, **{name: round(float(value), 2) for name, value in (aim | levels).items()}}


def _draw(axes: "Axes", beam: BeamMap, levels_db: np.ndarray) -> None:
    """A map, or a curve if only one angle was scanned."""
    if min(levels_db.shape) > 1:
        axes.grid(False)
        mesh = axes.pcolormesh(beam.azimuths_deg, beam.elevations_deg, levels_db, shading="nearest", rasterized=True)
        axes.figure.colorbar(mesh, ax=axes, label="SNR (dB)")
        axes.plot(*beam.peak, **_MARK)
        axes.set(xlabel="Azimuth (°)", ylabel="Elevation (°)")
        return
    name, angles_deg = ("Azimuth", beam.azimuths_deg) if len(levels_db) == 1 else ("Elevation", beam.elevations_deg)
    peak = np.nanargmax(beam.beam_db)
    axes.plot(angles_deg, levels_db.ravel(), "k.-")
    axes.plot(angles_deg[peak], levels_db.flat[peak], **_MARK)
    axes.set(xlabel=f"{name} (°)", ylabel="SNR (dB)")
