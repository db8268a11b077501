"""The table of running times. It is measured in this process, one solve at a time, and never taken from a journal."""

import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from threadpoolctl import threadpool_limits

from controller import solve
from controller.solver import RELAXED
from testbed.studies.figures.style import COLUMN_IN, Rows, label, setting, variants
from testbed.studies.monte_carlo import QUICK_METHODS, Plan

SUBCARRIERS = (2, 3, 4, 5)
ALWAYS = ("bnb-scs", "dcp-scs", "bnb", "dcp")  # the paper's methods, with each solver of the relaxation
SLOW_DRAWS = 5
UNTIMED = ("random", "relay-only", "bound")


def draw_runtime(figure: Figure, methods: list[str], plan: Plan) -> Rows:
    shown = variants([method for method in dict.fromkeys([*ALWAYS, *methods]) if method not in UNTIMED])
    with threadpool_limits(1):
        table = [[_time(method, case, size, plan) for size in SUBCARRIERS] for method, case in shown]
    figure.set_size_inches(COLUMN_IN, 0.6 + 0.2 * len(shown))
    panel = figure.subplots()
    panel.set_title("Median time of one solve (ms), M = 32")
    panel.axis("off")
    cells = panel.table(
        [
            [label(*variant), rows[0]["relaxation"], *(_three_figures(row["median_s"] * 1e3) for row in rows)]
            for variant, rows in zip(shown, table, strict=True)
        ],
        colLabels=["Method", "P5 by", *(f"N = {size}" for size in SUBCARRIERS)],
        colWidths=[2.5, 1.3, *(1 for _ in SUBCARRIERS)],
        bbox=Bbox.unit(),
    )
    cells.auto_set_font_size(False)
    for (row, column), cell in cells.get_celld().items():
        cell.visible_edges = "TB" if row == 0 else "B" if row == len(shown) else ""
        cell.set_text_props(ha="right" if column > 1 else "left", fontsize=7)
    return [row for rows in table for row in rows]


def _time(method: str, case: int, subcarriers: int, plan: Plan) -> dict[str, Any]:
    trial = setting(20, elements=32, subcarriers=subcarriers, method=method, case=case)
    draws = plan.draws if method in (*QUICK_METHODS, "bnb", "dcp") else min(plan.draws, SLOW_DRAWS)
    small = trial.changed(elements=4)
    solve(small.channels(plan.seed, 0), method, case)  # imports and compiles
    times_s = []
    for draw in range(draws):
        channels = trial.channels(plan.seed, draw)
        began_s = time.perf_counter()
        solve(channels, method, case)
        times_s.append(time.perf_counter() - began_s)
    spread = {"median_s": float(np.median(times_s)), "min_s": min(times_s), "max_s": max(times_s)}
    named = {"method": method, "case": case, "subcarriers": subcarriers, "draws": draws}
    return named | spread | {"relaxation": "low rank" if method in RELAXED else "SCS" if method in ALWAYS else ""}


def _three_figures(value: float) -> str:
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"
