"""What a scan found over its positions: in words, as a table and as a map."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.experiments.scan.positions import AXES, describe
from testbed.experiments.scan.worth import Valuer
from testbed.files.csv_out import write_csv
from testbed.records.scan_record import Position, ScanLine
from testbed.views.scan_summary import ScanSummary, draw_drift, means_db, warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE, TABLE = "position_map.png", "position_map.csv"
MOST_TICKS = 12


class PositionsSummary:
    """A `ScanSummary` for each position, of a list of `patterns` patterns."""

    def __init__(
        self, patterns: int, steered: list[str], positions: Sequence[Position], valuer: Valuer | None = None
    ) -> None:
        self._count = patterns
        self._steered = steered
        self._positions = positions
        self._valuer = valuer
        self._stops: dict[int, ScanSummary] = {}

    @property
    def patterns(self) -> list[ScanLine]:
        return [line for stop in self._begun for line in stop.patterns]

    @property
    def _begun(self) -> list[ScanSummary]:
        return [stop for stop in self._stops.values() if stop.patterns]

    def add(self, line: ScanLine) -> None:
        self._stops.setdefault(line.stop or 0, ScanSummary(self._count, self._steered, self._valuer)).add(line)

    def text(self) -> str:
        lines, stops = self.patterns, self._begun
        elapsed_s = max(line.time_s for line in lines)
        text = [
            f"{len(lines):,} of {self._count * len(self._positions):,} patterns, at {len(stops):,} of "
            f"{len(self._positions):,} positions, in {elapsed_s:.2f} s of {lines[0].times} time."
        ]
        if self._valuer:
            ranked = sorted((stop.best_by_objective() for stop in stops), key=lambda pair: pair[1])
            best, most = ranked[-1]
            name, least = self._valuer.run.quantity[0], ranked[0][1]
            text.append(
                f"{name}: the best is pattern {best.pattern} at {describe(best.position or {})}, "
                f"with {self._valuer.text(most)}. At the worst position, the best has {self._valuer.text(least)}."
            )
        for link in lines[0].snr_db:
            bests = [stop.best(link) for stop in stops]
            bests_db = means_db(bests, link)
            best = bests[int(bests_db.argmax())]
            text.append(
                f"{link}: the strongest is pattern {best.pattern} at {describe(best.position or {})}, with a mean SNR "
                f"of {bests_db.max():.1f} dB. At the weakest position, the strongest has {bests_db.min():.1f} dB."
            )
            if drifts_db := [drift_db for stop in stops if (drift_db := stop.drift_db(link)) is not None]:
                text.append(f"  Drift: at one position, the reference moved by up to {max(drifts_db):.1f} dB.")
            if explained := sum(stop.drift_explains_lead(link) for stop in stops):
                text.append(f"  At {explained:,} of the positions, drift alone may explain the best pattern's lead.")
        return "\n".join(text + warnings(lines))

    def draw(self, folder: Path) -> None:
        from testbed.studies.figures.style import PAGE_IN
        from testbed.views.paper_figure import paper_figure

        lines = self.patterns
        draw_drift(lines, [stop.references for stop in self._begun], folder)
        write_csv(folder / TABLE, list(self._rows()))
        links, origin = list(lines[0].snr_db), ", simulated" * (lines[0].times == "modelled")
        with paper_figure(folder / FIGURE, 2.5 * len(links), PAGE_IN) as figure:
            for (left, right), link in zip(figure.subplots(len(links), 2, squeeze=False), links, strict=True):
                self._draw_best(left, link)
                self._draw_every_pattern(right, link)
                left.set_title(f"{link}: the strongest pattern at each position{origin}")
                right.set_title("Every pattern; blank where not to be trusted")

    def _rows(self) -> Iterator[dict[str, Any]]:
        for number, stop in enumerate(self._begun):
            row: dict[str, Any] = {"stop": number, "patterns": len(stop.patterns)}
            row |= {f"position_{name}": value for name, value in self._positions[number].items()}
            if self._valuer:
                best, value = stop.best_by_objective()
                row |= {"objective": self._valuer.objective.name, "best_pattern": best.pattern, "best_value": value}
            beams = stop.beam_maps()
            for link in stop.patterns[0].snr_db:
                best, drift_db = stop.best(link), stop.drift_db(link)
                row |= {
                    f"{link}_best_pattern": best.pattern,
                    f"{link}_best_snr_db": round(best.snr_db[link][0], 2),
                    f"{link}_median_snr_db": round(stop.median_db(link), 2),
                    f"{link}_drift_db": None if drift_db is None else round(drift_db, 2),
                }
                if link in beams:
                    row[f"{link}_peak_azimuth_deg"], row[f"{link}_peak_elevation_deg"] = beams[link].peak
            yield row

    def _draw_best(self, axes: "Axes", link: str) -> None:
        """A map over two coordinates, a curve along one, or else the positions in their order."""
        stops = self._begun
        positions = self._positions[: len(stops)]
        best_db = means_db([stop.best(link) for stop in stops], link)
        coordinates = _coordinates(positions)
        if len(coordinates) == 2:
            across, along = coordinates.values()
            dots = axes.scatter(across, along, c=best_db, marker="s", s=min(4000 / len(stops), 80))
            axes.figure.colorbar(dots, ax=axes, label="Mean SNR (dB)")
            axes.set(**dict(zip(("xlabel", "ylabel"), coordinates, strict=True)))
            return
        name, places = next(iter(coordinates.items()), ("Position", np.arange(len(stops))))
        order, style = np.argsort(places, kind="stable"), "o-" if coordinates else "o"
        median_db = np.array([stop.median_db(link) for stop in stops])
        axes.plot(places[order], best_db[order], style, color="#0072b2", markersize=3, label="the strongest pattern")
        axes.plot(places[order], median_db[order], style, color="0.6", markersize=3, label="the median pattern")
        if not coordinates and len(stops) <= MOST_TICKS:
            labels = [" ".join(str(value) for value in each.values() if value is not None)[:20] for each in positions]
            axes.set_xticks(places, labels, rotation=30, horizontalalignment="right")
        axes.set(xlabel=name, ylabel="Mean SNR (dB)")
        axes.legend()

    def _draw_every_pattern(self, axes: "Axes", link: str) -> None:
        levels_db = np.full((len(self._begun), self._count), np.nan)
        for line in self.patterns:
            levels_db[line.stop, line.pattern] = line.snr_db[link][0] if line.trusted else np.nan
        axes.grid(False)
        image = axes.imshow(levels_db, aspect="auto", origin="lower", interpolation="nearest")
        axes.figure.colorbar(image, ax=axes, label="Mean SNR (dB)")
        axes.locator_params(integer=True)
        axes.set(xlabel="Pattern", ylabel="Position, from 0")


def _coordinates(positions: Sequence[Position]) -> dict[str, np.ndarray]:
    """The one or two columns of numbers that tell the positions apart, with x_m, y_m and z_m first; or none."""
    columns = {name: [each[name] for each in positions] for name in sorted(positions[0], key=lambda n: n not in AXES)}
    varying = [
        name
        for name, values in columns.items()
        if all(isinstance(value, int | float) for value in values) and len(set(values)) > 1
    ]
    is_plan = len(set(varying) & set(AXES)) == 2
    for count in (2, 1) if is_plan else (1, 2):
        names = varying[:count]
        if names and len({tuple(each[name] for name in names) for each in positions}) == len(positions):
            return {name: np.array(columns[name], float) for name in names}
    return {}
