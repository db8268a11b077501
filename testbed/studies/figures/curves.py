"""The figures of rate against one setting."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.studies.figures.style import COLUMN_IN, Rows, lead, look, variants
from testbed.studies.monte_carlo import Results, gains_db, interval, summarise
from testbed.studies.trial import Trial

BIT_LINES = {1: ("<", "-"), 2: (">", "--"), 3: ("1", "-."), 4: ("+", ":")}


@dataclass(frozen=True)
class Curves:
    """Rate above. Below, the gain over relay-only, which parts curves that the rate's axis cannot."""

    title: str
    base: Trial
    key: str
    values: tuple[float, ...]
    axis: str
    extra: Literal["cases", "bits"] | None = None
    """A third panel: what case 2 gains over case 1, or what 1 to 4 phase bits lose."""

    def trials(self, methods: list[str]) -> list[Trial]:
        return [trial for _, trial, _ in self._points(methods)]

    def draw(self, figure: Figure, methods: list[str], results: Results) -> Rows:
        rows = [
            {self.key: value, "method": trial.method, "case": trial.case, "bits": trial.bits}
            | summarise(results, trial, baseline)
            | interval("over_case_1_db", gains_db(results, trial, trial.changed(case=1)))
            for value, trial, baseline in self._points(methods)
        ]
        figure.set_size_inches(COLUMN_IN, 4 + 1.4 * bool(self.extra) + 0.15 * len(methods))
        panels = figure.subplots(3 if self.extra else 2, sharex=True)
        rate, gain, third = panels[0], panels[1], panels[-1]
        for method, case in variants(methods):
            line = [row for row in rows if (row["method"], row["case"], row["bits"]) == (method, case, None)]
            style = look(method, case, methods)
            self._plot(rate, line, "rate_bps", 1e-3, style)
            self._plot(gain, line, "gain_db", 1, style)
            if self.extra == "cases" and case == 2:
                self._plot(third, line, "over_case_1_db", 1, style)
        rate.set(title=self.title, ylabel="Rate (kbit/s)")
        gain.set(ylabel="Gain over relay-only\n(dB per subcarrier)")
        if self.extra == "cases":
            low, high = third.get_ylim()  # widened, so that the figures with and without blockage compare
            third.set(ylabel="Case II over case I\n(dB per subcarrier)", ylim=(min(low, -0.2), max(high, 2)))
        if self.extra == "bits":
            for bits, (marker, dashes) in BIT_LINES.items():
                style = {"color": "k", "marker": marker, "linestyle": dashes, "label": f"{bits} bit{'s' * (bits > 1)}"}
                self._plot(third, [row for row in rows if row["bits"] == bits], "gain_db", -1, style)
            third.set(ylabel=f"Loss to quantising, {lead(methods)}\n(dB per subcarrier)")
            third.set_ylim(top=1.3 * third.get_ylim()[1])
            third.legend(ncols=4, loc="upper center", columnspacing=0.8, handletextpad=0.3, handlelength=2.4)
        panels[-1].set(xlabel=self.axis, xticks=self.values)
        note = f"Means of {rows[0]['draws']} draws, shaded with 95% intervals"
        handles, labels = rate.get_legend_handles_labels()
        order = [*range(0, len(labels), 2), *range(1, len(labels), 2)]  # a column for each case
        legend = [handles[index] for index in order], [labels[index] for index in order]
        figure.legend(*legend, loc="outside lower center", ncols=2, title=note, title_fontsize=7)
        figure.align_ylabels()
        return rows

    def _points(self, methods: list[str]) -> Iterator[tuple[float, Trial, Trial]]:
        """The value on the axis, the trial, and its baseline."""
        for value in self.values:
            point = self.base.changed(**{self.key: value})
            for method, case in variants(methods):
                yield value, point.changed(method=method, case=case), point.changed(method="relay-only")
            for bits in BIT_LINES if self.extra == "bits" else ():
                yield value, point.changed(method=lead(methods), bits=bits), point.changed(method=lead(methods))

    def _plot(self, panel: Axes, rows: Rows, name: str, scale: float, style: dict[str, Any]) -> None:
        mean, low, high = (scale * np.array([row[name + end] for row in rows], float) for end in ("", "_low", "_high"))
        (line,) = panel.plot(self.values, mean, **style)
        panel.fill_between(self.values, low, high, color=line.get_color(), alpha=0.08, linewidth=0)
