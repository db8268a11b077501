"""A comparison as a figure for a paper: curves over a numeric key, or else bars."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from testbed.experiments.compare.statistics import Interval, Result
from testbed.views.compare_summary import Measure, curve_label, difference, measures, numeric_key, peers
from testbed.views.paper_figure import paper_figure

LOG_RATIO = 16  # values that span more are mostly doublings or decades, and would crowd one end of a linear axis
MARKERS = "os^DvP*X"
COLOURS = ("#000000", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def draw(results: Sequence[Result], path: Path) -> None:
    if key := numeric_key(results):
        _draw_curves(results, key, path)
    else:
        _draw_bars(results, path)


def _draw_curves(results: Sequence[Result], key: str, path: Path) -> None:
    """A curve for each combination of the other keys. Below, each against the first curve, at the same value."""
    lead, gap = measures(results)
    within = peers(results)
    ticks = sorted({float(result.variant.values[key]) for result in results})
    places = dict(zip(ticks, range(len(ticks)) if math.isinf(ticks[-1]) else ticks, strict=True))
    curves: dict[str, list[tuple[float, Result, Result]]] = {}
    for result, other in zip(results, within or [results[0]] * len(results), strict=True):
        curves.setdefault(curve_label(result, key), []).append(
            (places[float(result.variant.values[key])], result, other)
        )
    notes = textwrap.wrap("; ".join(f"{r.variant.label}: {words}" for r in results if (words := _uncounted(r))), 70)[:6]
    legend_rows = -(-len(curves) // 2) * bool(within)
    with paper_figure(path, 3.6 + 0.15 * legend_rows + 0.11 * len(notes)) as figure:
        values, differences = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
        for number, (label, points) in enumerate(curves.items()):
            points.sort(key=lambda point: point[0])
            x = [place for place, _, _ in points]
            look = {"marker": MARKERS[number % len(MARKERS)], "color": COLOURS[number % len(COLOURS)], "capsize": 2}
            values.errorbar(x, *_scaled([own.estimate(lead.name) for _, own, _ in points], lead), label=label, **look)
            gaps = [
                Interval(0, None, 0) if own is other else difference(own, other, gap.name) for _, own, other in points
            ]
            if number or not within:
                differences.errorbar(x, *_scaled(gaps, gap), **look)
        differences.axhline(0, color="0.3", linewidth=0.8)
        if ticks[0] > 0 and LOG_RATIO <= ticks[-1] / ticks[0] < math.inf:
            differences.set_xscale("log")
            differences.minorticks_off()
        step = -(-len(ticks) // 8)  # more labels would touch
        differences.set_xticks(list(places.values())[::step], [f"{tick:g}" for tick in ticks[::step]])
        differences.set_xlabel(key)
        values.set_ylabel(_label(lead.title, lead))
        baseline = next(iter(curves)) if within else results[0].variant.label
        differences.set_ylabel(_label(f"over {textwrap.shorten(baseline, 24)}", gap))
        if within:
            values.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0.2)
        figure.suptitle(_caption(results), fontsize=8)
        if notes:
            figure.supxlabel("\n".join(notes), fontsize=6)


def _draw_bars(results: Sequence[Result], path: Path) -> None:
    lead, gap = measures(results)
    labels = []
    for result in results:
        notes = textwrap.wrap(f"({words})", 24) if (words := _uncounted(result)) else []
        labels.append("\n".join([*textwrap.wrap(result.variant.label, 24), *notes]))
    pitch_in = max(0.3, 0.06 + 0.125 * max(label.count("\n") + 1 for label in labels))
    width_in = 2.9 + 0.06 * max(len(line) for label in labels for line in label.split("\n"))
    with paper_figure(path, 0.85 + pitch_in * len(results), max(width_in, 3.5)) as figure:
        values, differences = figure.subplots(1, 2, sharey=True)
        places = range(len(results))
        means, halves = _scaled([result.estimate(lead.name) for result in results], lead)
        colours = ["0.75" if place else "0.5" for place in places]
        values.barh(places, means, 0.55, xerr=halves, color=colours, error_kw={"capsize": 2, "elinewidth": 0.8})
        for place in np.flatnonzero(np.isnan(means)):
            values.text(0.03, place, "no counted cycle", va="center", transform=values.get_yaxis_transform())
        means, halves = _scaled([difference(result, results[0], gap.name) for result in results], gap)
        differences.errorbar(means, places, None, halves, "ko", capsize=2)
        differences.axvline(0, color="0.3", linewidth=0.8)
        differences.plot(0, 0, "o", color="0.3", markerfacecolor="white")
        differences.margins(x=0.12)
        values.set_yticks(places, labels)
        values.set(ylim=(len(results) - 0.5, -0.5), xlabel=_label(lead.title, lead))
        if lead.unit.endswith("bit/s"):  # an interval may reach below zero, but a rate cannot
            values.set_xlim(left=0)
        differences.set_xlabel(_label("difference from the first", gap))
        for axes in (values, differences):
            axes.grid(False, axis="y")
            axes.tick_params(left=False)
        figure.suptitle(_caption(results), fontsize=8)


def _scaled(estimates: Sequence[Interval], measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """The means and the half widths. What is missing is NaN, which is not drawn."""
    means, halves, _ = measure.scale * np.array(estimates, float).T
    return means, halves


def _label(title: str, measure: Measure) -> str:
    return title[0].upper() + title[1:] + f"\n({measure.unit})" * bool(measure.unit)


def _uncounted(result: Result) -> str:
    summary = result.tally.summary()
    counts = {"late": summary.misses} | summary.outcomes | {"counted": 0}
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)


def _caption(results: Sequence[Result]) -> str:
    summaries = [result.tally.summary() for result in results]
    noun = "s of data" if any(summary.data for summary in summaries) else "cycles"
    sizes = sorted({round(s.data.get("elapsed_s", 0), 1) if noun != "cycles" else s.cycles for s in summaries})
    bench = "Simulated bench, " if results[0].variant.run.simulated else ""
    return f"{bench}{sizes[0]:g}{f' to {sizes[-1]:g}' * (len(sizes) > 1)} {noun} each, 95% intervals"
