"""Learning curves: their CSV files and their drawing."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from testbed.files.csv_out import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    "loss_db": ("Unrolled network", "dB behind the labels"),
    "matching_cross_entropy": ("Paper's matching network", "Cross-entropy (nats)"),
    "beamforming_mse": ("Paper's beamforming network", "Mean squared error"),
    "tuned_beamforming_db": ("Tuned beamforming network", "dB behind the labels"),
    "tuned_matching_db": ("Tuned matching network", "dB behind exact"),
}


class Point(NamedTuple):
    curve: str
    step: int
    epoch: float
    training: float
    held_out: float

    @classmethod
    def from_text(cls, cells: Sequence[str]) -> "Point":
        return cls(cells[0], int(cells[1]), *map(float, cells[2:]))


def write_curves(path: Path, points: Sequence[Point]) -> None:
    rounded = (Point(*point[:2], *(round(value, 5) for value in point[2:])) for point in points)
    write_csv(path, [point._asdict() for point in rounded])


def read_curves(path: Path) -> list[Point]:
    with path.open(encoding="utf-8", newline="") as file:
        return [Point.from_text(row) for row in list(csv.reader(file))[1:]]


def draw(figure: "Figure", by_case: Mapping[int, Sequence[Point]]) -> None:
    """A panel for each curve, with a line for each case's training and held-out draws."""
    curves = [curve for curve in TITLES if any(point.curve == curve for one in by_case.values() for point in one)]
    figure.set_layout_engine("constrained")
    for axes, curve in zip(figure.subplots(len(curves), squeeze=False)[:, 0], curves, strict=True):
        for case, points in by_case.items():
            _, _, epochs, training, held_out = zip(*(point for point in points if point.curve == curve), strict=True)
            colour, marker = ("black", "o") if case == 1 else ("tab:orange", "s")
            axes.plot(epochs, training, "--", color=colour, label=f"Case {case}, training")
            axes.plot(epochs, held_out, marker=marker, markersize=3, color=colour, label=f"Case {case}, held out")
        axes.set_title(TITLES[curve][0], fontsize="medium")
        axes.set_ylabel(TITLES[curve][1], fontsize="small")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(ncols=len(by_case), fontsize="small")
    figure.axes[-1].set_xlabel("Epoch")


def draw_shipped(figure: "Figure") -> list[dict[str, Any]]:
    """Draws the shipped models' curves on an empty figure, and returns them as rows."""
    from controller.learning.model_file import shipped_folder

    by_case: dict[int, list[Point]] = {1: [], 2: []}
    rows = []
    for arch in ("unrolled", "paper", "paper-tuned"):
        for case, points in by_case.items():
            found = read_curves(shipped_folder() / f"{arch}-case{case}.csv")
            points += found
            rows += [{"arch": arch, "case": case, **point._asdict()} for point in found]
    draw(figure, by_case)
    return rows
