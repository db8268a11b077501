"""Figures of the whole loop on the simulated bench. They are slow, so they are drawn only when named."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.studies.figures.style import COLUMN_IN, PAGE_IN, Rows
from testbed.studies.interference import BURSTS_US, loss_under_bursts
from testbed.studies.journal import Journal, digest, release
from testbed.studies.loop_losses import loss_of_one_sounding, loss_on_moving_channel
from testbed.studies.monte_carlo import Plan, interval
from testbed.studies.parallel import parallel_map
from testbed.studies.readings_losses import READINGS, SEARCHES, SEQUENTIAL, loss_after_readings

LOOKS = (("o", "-", "#000000"), ("s", "--", "#0072b2"), ("^", ":", "#d55e00"))


@dataclass(frozen=True)
class LoopCurves:
    loss_db: Callable[[str, float, int], float]
    curves: dict[str, str]
    """Each curve's argument and its legend."""
    key: str
    values: tuple[float, ...]
    axis: str
    scale: str
    loss: str = "Loss against perfect knowledge"

    def draw(self, figure: Figure, plan: Plan) -> Rows:
        figure.set_size_inches(COLUMN_IN, 2.6)
        return self.paint(figure.subplots(), plan)

    def paint(self, axes: Axes, plan: Plan) -> Rows:
        table, rows = self._measure(plan), []
        for (curve, legend), points, (marker, line, colour) in zip(self.curves.items(), table, LOOKS, strict=False):
            own: Rows = [
                {"curve": curve, self.key: value, "draws": len(found), **interval("loss_db", found)}
                for value, point in zip(self.values, points, strict=True)
                if len(found := point[~np.isnan(point)])
            ]
            x, y = ([row[name] for row in own] for name in (self.key, "loss_db"))
            axes.plot(x, y, marker=marker, linestyle=line, color=colour, label=legend, markerfacecolor="none")
            rows += own
        axes.set(xlabel=self.axis, ylabel=f"{self.loss}\n(dB per subcarrier)", xscale=self.scale)
        axes.set_xticks(self.values, [f"{value:g}" for value in self.values])
        axes.set_yscale("symlog", linthresh=0.1)
        axes.set_ylim(min(0, axes.dataLim.y0), 1.6 * max(0.1, axes.dataLim.y1))
        ticks = [loss for loss in (0, 0.1, 0.3, 1, 3, 10) if loss < axes.get_ylim()[1]]
        axes.set_yticks(ticks, [f"{loss:g}" for loss in ticks])
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(self.curves), columnspacing=1)
        return rows

    def _measure(self, plan: Plan) -> np.ndarray:
        """(curves, values, draws) losses. Only what the journal lacks is run."""
        journal, version = Journal(plan.out), release()
        tasks = product(self.curves, self.values, range(plan.seed, plan.seed + plan.draws))
        keyed = {digest(self.key, self.loss, task, version): task for task in tasks}
        missing = {key: task for key, task in keyed.items() if key not in journal.results}
        with closing(parallel_map(self._run, missing.values(), plan.workers, plan.scheduler)) as losses:
            for done, (key, loss) in enumerate(zip(missing, losses, strict=True), len(keyed) - len(missing) + 1):
                journal.add({key: {"loss_db": loss}})
                plan.progress(done, len(keyed))
        return np.reshape([journal.results[key]["loss_db"] for key in keyed], (len(self.curves), -1, plan.draws))

    def _run(self, task: tuple[str, float, int]) -> float:
        return self.loss_db(*task)


@dataclass(frozen=True)
class SideBySide:
    """Panels, by their titles, that share their legend and their scale."""

    panels: dict[str, LoopCurves]

    def draw(self, figure: Figure, plan: Plan) -> Rows:
        figure.set_size_inches(PAGE_IN, 2.8)
        rows: Rows = []
        for axes, (title, curves) in zip(figure.subplots(1, len(self.panels)), self.panels.items(), strict=True):
            rows += curves.paint(axes, plan)
            axes.set_title(title)
            axes.legend().remove()
            axes.minorticks_off()
        for axes in figure.axes:
            axes.set_ylim(0, 1.6 * max(row["loss_db"] for row in rows))
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(LOOKS))
        return rows


def _readings_in(scene: str) -> LoopCurves:
    curves = {f"{scene}/{method}": method for method in (SEQUENTIAL, *SEARCHES)}
    return LoopCurves(loss_after_readings, curves, "readings", READINGS, "Readings, for 256 one-bit elements", "log")


LOOP_FIGURES: dict[str, LoopCurves | SideBySide] = {
    "readings": SideBySide({"A room by geometry": _readings_in("room"), "Rich scattering": _readings_in("rich")}),
    "coherence": LoopCurves(
        loss_on_moving_channel,
        {name: name for name in ("tracking", "full re-sounding", "greedy search")},
        "coherence_ms",
        (20, 50, 100, 200, 500, 2000, 10000),
        "Coherence time (ms)",
        "log",
        "Loss to perfect CSI, with sounding",
    ),
    "estimators": LoopCurves(
        loss_of_one_sounding,
        {"sweep": "sweep: one capture", "stepped": "stepped: one per pattern"},
        "pilot_snr_db",
        (-5, 0, 5, 10, 20, 30),
        "Pilot SNR per subcarrier and symbol (dB)",
        "linear",
    ),
    "interference": LoopCurves(
        loss_under_bursts,
        {name: f"bursts of {name}".replace(" us", " µs") for name in BURSTS_US},
        "duty_percent",
        (0, 10, 20, 30, 45, 60),
        "Time taken by bursts 25 dB over the pilots (%)",
        "linear",
    ),
}
