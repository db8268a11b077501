"""A comparison as a table for the terminal and a figure for a paper. Both take the rows of summary.csv."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from testbed.experiments.compare.statistics import LEFT_OUT

Row = dict[str, Any]


def table(rows: Sequence[Row]) -> str:
    counts = ("counted", "misses", *(name for name in LEFT_OUT if name == "stand_ins" or any(r[name] for r in rows)))
    unit, scale = _rate_unit(rows)
    cells = [["variant", unit, f"dB over {rows[0]['variant']}", *(name.replace("_", "-") for name in counts)]]
    for row in rows:
        estimates = _estimate(row, "rate_bps", scale, ""), _estimate(row, "difference_db", 1, "+")
        cells.append([row["variant"], *estimates, *(str(row[name]) for name in counts)])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in cells]
    where = " on a simulated bench, whose times are modelled" if rows[0]["times"] == "modelled" else ""
    lines.append(
        f"Rates were measured after each push{where}. Differences are in dB per subcarrier. Intervals are 95%."
    )
    if any(row["counted"] < row["cycles"] for row in rows):
        lines.append("A mean holds only the counted cycles: those in which the variant's own new answer was measured.")
    return "\n".join(lines)


def draw(rows: Sequence[Row], path: Path) -> None:
    from testbed.views.paper_figure import paper_figure

    (unit, scale), labels = _rate_unit(rows), ["\n".join([*textwrap.wrap(r["variant"], 24), *_notes(r)]) for r in rows]
    pitch_in = max(0.3, 0.06 + 0.125 * max(label.count("\n") + 1 for label in labels))
    width_in = 2.9 + 0.06 * max(len(line) for label in labels for line in label.split("\n"))
    with paper_figure(path, 0.85 + pitch_in * len(rows), max(width_in, 3.5)) as figure:
        rates, differences = figure.subplots(1, 2, sharey=True)
        for place, row in enumerate(rows):
            if row["rate_bps"] is None:
                rates.text(0.03, place, "no counted cycle", va="center", transform=rates.get_yaxis_transform())
                continue
            error = {"xerr": _half(row, "rate_bps", scale), "error_kw": {"capsize": 2, "elinewidth": 0.8}}
            rates.barh(place, scale * row["rate_bps"], 0.55, color="0.75" if place else "0.5", **error)
            if (difference_db := row["difference_db"]) is not None:
                differences.errorbar(difference_db, place, None, _half(row, "difference_db", 1), "ko", capsize=2)
        differences.axvline(0, color="0.3", linewidth=0.8)
        differences.plot(0, 0, "o", color="0.3", markerfacecolor="white")
        differences.margins(x=0.12)
        rates.set_yticks(range(len(rows)), labels)
        rates.set(ylim=(len(rows) - 0.5, -0.5), xlim=(0, None), xlabel=f"Measured rate\n({unit})")
        differences.set_xlabel("Difference from the first\n(dB per subcarrier)")
        for axes in (rates, differences):
            axes.grid(False, axis="y")
            axes.tick_params(left=False)
        cycles = sorted({row["cycles"] for row in rows})
        bench = "Simulated bench, " if rows[0]["times"] == "modelled" else ""
        span = f"{cycles[0]}" + f" to {cycles[-1]}" * (len(cycles) > 1)
        figure.suptitle(f"{bench}{span} cycles each, 95% intervals", fontsize=8)


def _notes(row: Row) -> list[str]:
    notes = [f"{row[name]} {word}" for name, word in (("misses", "late"), *LEFT_OUT.items()) if row[name]]
    return textwrap.wrap(f"({', '.join(notes)})", 24) if notes else []


def _rate_unit(rows: Sequence[Row]) -> tuple[str, float]:
    return ("Mbit/s", 1e-6) if max(row["rate_bps"] or 0 for row in rows) >= 1e6 else ("kbit/s", 1e-3)


def _half(row: Row, name: str, scale: float) -> float | None:
    return None if row[f"{name}_high"] is None else scale * (row[f"{name}_high"] - row[name])


def _estimate(row: Row, name: str, scale: float, sign: str) -> str:
    if row[name] is None:
        return "-"
    half = _half(row, name, scale)
    return f"{scale * row[name]:{sign}.2f}" + ("" if half is None else f" +- {half:.2f}")
