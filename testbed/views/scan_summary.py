"""What a scan found: its best pattern, its drift and its beam map, in words and in figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from testbed.experiments.scan.worth import Valuer
from testbed.records.scan_record import ScanLine
from testbed.views.beam_map import BeamMap, beam_map, save_beam_maps

DRIFT_FIGURE = "drift.png"


class ScanSummary:
    """`steered` names the links whose sender a steering codebook was made for."""

    def __init__(self, total: int, steered: list[str], valuer: Valuer | None = None) -> None:
        self._valuer = valuer
        self._values: list[float] = []
        self._total, self._steered = total, steered
        self.patterns: list[ScanLine] = []
        self.references: list[ScanLine] = []

    def add(self, line: ScanLine) -> None:
        """Keeps only each link's mean, as if of one subcarrier."""
        if self._valuer and not line.reference:
            self._values.append(self._valuer.value(line))
        brief = line.model_copy(update={"snr_db": {link: [line.mean_snr_db(link)] for link in line.snr_db}})
        (self.references if line.reference else self.patterns).append(brief)

    def beam_maps(self) -> dict[str, BeamMap]:
        lines = [line for line in self.patterns if line.azimuth_deg is not None and _may_count(line)]
        return {link: beam_map(lines, link) for link in self._steered if lines}

    def best(self, link: str) -> ScanLine:
        return max(self.patterns, key=lambda line: (_may_count(line), line.snr_db[link][0]))

    def best_by_objective(self) -> tuple[ScanLine, float]:
        """The line and its value. It needs a `Valuer`. A receiver that clipped may hide what an objective fears."""
        return max(zip(self.patterns, self._values, strict=False), key=lambda pair: (pair[0].trusted, pair[1]))

    def median_db(self, link: str) -> float:
        return float(np.median(means_db(self.patterns, link)))

    def drift_db(self, link: str) -> float | None:
        """How far the reference moved, or None without two trusted repeats of it."""
        repeats = [line for line in self.references if line.trusted]
        return float(np.ptp(means_db(repeats, link))) if len(repeats) > 1 else None

    def drift_explains_lead(self, link: str) -> bool:
        drift_db = self.drift_db(link)
        return drift_db is not None and self.best(link).snr_db[link][0] - self.median_db(link) <= drift_db

    def text(self) -> str:
        lines = self.patterns
        if not lines:
            return "No pattern was measured."
        elapsed_s = max(line.time_s for line in lines)
        text = [f"{len(lines):,} of {self._total:,} patterns in {elapsed_s:.2f} s of {lines[0].times} time."]
        if self._valuer:
            best, value = self.best_by_objective()
            text.append(
                f"{self._valuer.run.quantity[0]}: the best is pattern {best.pattern}, with {self._valuer.text(value)}; "
                f"the median has {self._valuer.text(float(np.median(self._values)))}."
            )
        for link in lines[0].snr_db:
            best = self.best(link)
            swept = sum(line.measured_by.get(link) == "sweep" for line in lines)
            text.append(
                f"{link}: the {'strongest' if self._valuer else 'best'} is pattern {best.pattern}"
                f"{f' ({best.name})' if best.name else ''}, with a mean SNR of "
                f"{best.snr_db[link][0]:.1f} dB; the median has {self.median_db(link):.1f} dB. "
                f"{swept:,} were measured in timed sweeps."
            )
            if (drift_db := self.drift_db(link)) is not None:
                repeats = sum(line.trusted for line in self.references)
                text.append(f"  Drift: the reference moved by {drift_db:.1f} dB over {repeats} repeats.")
            if self.drift_explains_lead(link):
                text.append("  That is as much as the best pattern's lead, so drift alone may explain the lead.")
        for link, beam in self.beam_maps().items():
            text.append("Beam on {}: peak at azimuth {:g}, elevation {:g} degrees.".format(link, *beam.peak))
        return "\n".join(text + warnings(lines))

    def draw(self, folder: Path) -> None:
        draw_drift(self.patterns, [self.references], folder)
        if maps := self.beam_maps():
            save_beam_maps(maps, folder, self.patterns[0].times == "modelled")


def means_db(lines: Sequence[ScanLine], link: str) -> np.ndarray:
    """Of lines that a `ScanSummary` keeps."""
    return np.array([line.snr_db[link][0] for line in lines])


def warnings(lines: Sequence[ScanLine]) -> list[str]:
    counts = {
        "clipped or were jammed": sum(line.clipped or line.jammed for line in lines),
        "are marked doubtful": sum(line.doubtful for line in lines),
    }
    return [
        f"Warning: {count:,} patterns {fault}, so their SNRs are not to be trusted."
        for fault, count in counts.items()
        if count
    ]


def draw_drift(patterns: Sequence[ScanLine], references: Sequence[Sequence[ScanLine]], folder: Path) -> None:
    """`references` holds each position's repeats, which are joined by a line."""
    from testbed.views.paper_figure import paper_figure

    links = list(patterns[0].snr_db)
    with paper_figure(folder / DRIFT_FIGURE, 0.7 + 1.2 * len(links)) as figure:
        panels = figure.subplots(len(links), sharex=True, squeeze=False)[:, 0]
        for axes, link in zip(panels, links, strict=True):
            times_s = [line.time_s for line in patterns]
            axes.plot(times_s, means_db(patterns, link), ".", color="0.6", markersize=2, label="each pattern")
            times_s = [time_s for lines in references for time_s in (*(line.time_s for line in lines), np.nan)]
            levels_db = np.concatenate([np.append(means_db(lines, link), np.nan) for lines in references])
            axes.plot(times_s, levels_db, "o-", color="#0072b2", markersize=3, label="the reference, repeated")
            axes.set(title=link, ylabel="Mean SNR (dB)")
        panels[-1].set_xlabel(f"Time (s), {patterns[0].times}")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)


def _may_count(line: ScanLine) -> bool:
    """A pattern that clipped is at least as strong as it seems, so it may still be the best."""
    return not (line.jammed or line.doubtful)
