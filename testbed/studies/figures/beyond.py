"""The comparisons that the paper leaves open: decoding against amplifying, and one surface against two."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from testbed.studies.figures.style import PAGE_IN, Rows, setting
from testbed.studies.monte_carlo import Results, interval
from testbed.studies.trial import Trial

LOOKS = (("o", "-", "#000000"), ("o", "--", "#000000"), ("s", "-", "#d55e00"), ("s", "--", "#d55e00"))


@dataclass(frozen=True)
class Column:
    title: str
    axis: str
    points: dict[float, Trial]
    """By the value on the axis."""
    scale: str = "linear"


@dataclass(frozen=True)
class Alternatives:
    """Ways to build a system, all solved by `fast`. Above, their rates. Below, each as a share of the first's."""

    columns: tuple[Column, ...]
    curves: dict[str, dict[str, Any]]
    """Each one's legend, and what it changes."""
    rate_scale: str = "linear"

    def trials(self, methods: list[str]) -> list[Trial]:
        return [trial for column in self.columns for name in self.curves for trial in self._trials(column, name)]

    def draw(self, figure: Figure, methods: list[str], results: Results) -> Rows:
        figure.set_size_inches(PAGE_IN, 4.2)
        panels = figure.subplots(2, len(self.columns), sharex="col")
        rows: Rows = []
        for column, (above, below) in zip(self.columns, panels.T, strict=True):
            for name, (marker, dashes, colour) in zip(self.curves, LOOKS, strict=False):
                own = list(self._rows(column, name, results))
                for axes, key in (above, "bits_per_hz"), (below, "percent_of_first"):
                    mean, low, high = (
                        np.array([row[key + end] for row in own], float) for end in ("", "_low", "_high")
                    )
                    face = colour if dashes == "-" else "none"
                    axes.plot(
                        list(column.points), mean, dashes, marker=marker, color=colour, markerfacecolor=face, label=name
                    )
                    axes.fill_between(list(column.points), low, high, color=colour, alpha=0.08, linewidth=0)
                rows += own
            above.set(title=column.title, yscale=self.rate_scale, ylabel="Rate bound (bit/s/Hz)")
            below.set(xlabel=column.axis, xscale=column.scale, ylabel="Share of the first\ncurve's rate (%)")
            below.set_xticks(list(column.points), [f"{value:g}" for value in column.points])
            below.minorticks_off()
        note = f"Simulated, with true channels: means of {rows[0]['draws']} draws, shaded with 95% intervals"
        handles = panels[0, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=len(self.curves), title=note, title_fontsize=7)
        figure.align_ylabels()
        return rows

    def _trials(self, column: Column, name: str) -> list[Trial]:
        return [trial.changed(**self.curves[name]) for trial in column.points.values()]

    def _rows(self, column: Column, name: str, results: Results) -> Iterator[dict[str, Any]]:
        firsts = self._trials(column, next(iter(self.curves)))
        for value, trial, first in zip(column.points, self._trials(column, name), firsts, strict=True):
            bits, first_bits = (np.array([draw["sum_bits"] for draw in results[each]]) for each in (trial, first))
            yield {
                "panel": column.title,
                "axis": column.axis,
                "value": value,
                "curve": name,
                "draws": len(bits),
                **interval("bits_per_hz", trial.rate_bps(bits) / (trial.subcarriers * trial.subcarrier_spacing_hz)),
                **interval("percent_of_first", 100 * (1 + (bits - first_bits) / first_bits.mean())),
            }


def _relay_at(snr_db: float, elements: int) -> Trial:
    """The paper's scene with four equal taps, where each hop's direct path has that mean SNR."""
    trial = setting(8, subcarriers=16, elements=elements, taps=4, first_tap_db=-10 * math.log10(4))
    loss_db = trial.scene.loss_at_1m_db + 10 * trial.scene.path_loss_exponent * math.log10(8)
    return trial.changed(power_dbm=snr_db + loss_db + trial.scene.noise_dbm)


def _corridor(topology: str, x_m: float) -> Trial:
    """Rays in a corridor along x, with dipoles and the surfaces on one wall. Any relay stands half way."""
    return Trial().changed(
        preset="room",
        topology=topology,
        elements=128,
        subcarriers=8,
        bits=2,
        antenna="dipole",
        room_m=((-3, -3, 0), (18, 0, 3)),
        direct_loss_db=40,
        leak_loss_db=40,
        source_m=(-1, -1.5, 1.2),
        relay_m=((x_m - 1) / 2, -1.5, 1.2),
        destination_m=(x_m, -1.5, 1.2),
    )


RELAYING = Alternatives(
    (
        Column(
            "M = 64, N = 16, case I",
            "Mean SNR of a hop without the surface (dB)",
            {snr_db: _relay_at(snr_db, 64) for snr_db in (-20, -10, 0, 10, 20, 30)},
        ),
        Column(
            "-10 dB without the surface, N = 16, case I",
            "Elements, M",
            {elements: _relay_at(-10, elements) for elements in (8, 16, 32, 64, 128, 256)},
            "log",
        ),
    ),
    {
        f"{relay}, {power} power": {"relay": relay, "power": power}
        for relay in ("decode", "amplify")
        for power in ("equal", "optimal")
    },
    rate_scale="log",
)
SURFACES = Alternatives(
    tuple(
        Column(
            title,
            "The destination's place along the corridor (m)",
            {x_m: _corridor(topology, x_m) for x_m in (1, 4, 7, 10, 13, 16)},
        )
        for topology, title in (("link", "A plain link, from -1 m"), ("relay", "With a relay half way"))
    ),
    {
        "one of 128 elements, at 0 m": {"panels_m": [(0, 0, 1.2)]},
        "one of 128, at 5 m": {"panels_m": [(5, 0, 1.2)]},
        "two of 64, at 0 and 10 m": {"panels_m": [(0, 0, 1.2), (10, 0, 1.2)]},
    },
)
