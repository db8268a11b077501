"""What a scan found: its best pattern, its drift and its beam map, in words and in figures."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from testbed.records.scan_record import ScanLine
from testbed.views.beam_map import BeamMap, beam_map, save_beam_maps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DRIFT_FIGURE = "drift.png"


class ScanSummary:
    """`steered` names the links whose sender a steering codebook was made for."""

    def __init__(self, total: int, steered: list[str]) -> None:
        self._total, self._steered = total, steered
        self.patterns: list[ScanLine] = []
        self._references: list[ScanLine] = []

    def add(self, line: ScanLine) -> None:
        """Keeps only each link's mean, as if of one subcarrier."""
        brief = line.model_copy(update={"snr_db": {link: [line.mean_snr_db(link)] for link in line.snr_db}})
        (self._references if line.reference else self.patterns).append(brief)

    def beam_maps(self) -> dict[str, BeamMap]:
        lines = [line for line in self.patterns if line.azimuth_deg is not None and not line.jammed]
        return {link: beam_map(lines, link) for link in self._steered if lines}

    def text(self) -> str:
        lines = self.patterns
        if not lines:
            return "No pattern was measured."
        elapsed_s = max(line.time_s for line in lines)
        text = [f"{len(lines):,} of {self._total:,} patterns in {elapsed_s:.2f} s of {lines[0].times} time."]
        for link in lines[0].snr_db:
            means_db = _means_db(lines, link)
            best = lines[int(np.argmax(np.where([line.jammed for line in lines], -np.inf, means_db)))]
            swept = sum(line.measured_by.get(link) == "sweep" for line in lines)
            text.append(
                f"{link}: the best is pattern {best.pattern}{f' ({best.name})' if best.name else ''}, with a mean SNR "
                f"of {best.snr_db[link][0]:.1f} dB; the median has {np.median(means_db):.1f} dB. "
                f"{swept:,} were measured in timed sweeps."
            )
            if len(repeats := [line for line in self._references if line.trusted]) > 1:
                spread_db = np.ptp(_means_db(repeats, link))
                text.append(f"  Drift: the reference moved by {spread_db:.1f} dB over {len(repeats)} repeats.")
                if best.snr_db[link][0] - np.median(means_db) <= spread_db:
                    text.append("  That is as much as the best pattern's lead, so drift alone may explain the lead.")
        for link, beam in self.beam_maps().items():
            text.append("Beam on {}: peak at azimuth {:g}, elevation {:g} degrees.".format(link, *beam.peak))
        if doubtful := sum(not line.trusted for line in lines):
            text.append(f"Warning: {doubtful:,} patterns clipped or were jammed, so their SNRs are not to be trusted.")
        return "\n".join(text)

    def draw(self, folder: Path) -> None:
        from testbed.views.paper_figure import paper_figure

        links = list(self.patterns[0].snr_db)
        with paper_figure(folder / DRIFT_FIGURE, 0.7 + 1.2 * len(links)) as figure:
            panels = figure.subplots(len(links), sharex=True, squeeze=False)[:, 0]
            for axes, link in zip(panels, links, strict=True):
                self._draw_drift(axes, link)
            panels[-1].set_xlabel(f"Time (s), {self.patterns[0].times}")
            figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
        if maps := self.beam_maps():
            save_beam_maps(maps, folder, self.patterns[0].times == "modelled")

    def _draw_drift(self, axes: "Axes", link: str) -> None:
        for lines, style, colour, size, label in (
            (self.patterns, ".", "0.6", 2, "each pattern"),
            (self._references, "o-", "#0072b2", 3, "the reference, repeated"),
        ):
            times_s = [line.time_s for line in lines]
            axes.plot(times_s, _means_db(lines, link), style, color=colour, markersize=size, label=label)
        axes.set(title=link, ylabel="Mean SNR (dB)")


def _means_db(lines: list[ScanLine], link: str) -> np.ndarray:
    return np.array([line.snr_db[link][0] for line in lines])
