"""A comparison as the rows of summary.csv, and as a table for the terminal."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from testbed.experiments.compare.statistics import Interval, Result
from testbed.experiments.compare.variants import FIXED, SCHEDULE
from testbed.records.summary import Summary
from testbed.views.summary import columns

LEFT_OUT = {
    "stand_ins": "stand-in",
    "held": "held",
    "failed": "failed",
    "untrusted": "untrusted",
    "doubtful": "doubtful",
}
FIXED_COLUMNS = (  # in this order, for scripts that count columns; any new one goes after them
    *("rate_bps", "rate_bps_low", "rate_bps_high", "sum_bits", "baseline"),
    *("difference_db", "difference_db_low", "difference_db_high"),
    *("difference_bps", "difference_bps_low", "difference_bps_high"),
    *("rounds", "cycles", "counted", "misses", "stand_ins", "held", "failed", "untrusted"),
    *("all_cycles_rate_bps", "cycle_s", "times"),
)
NOT_A_SCALE = ("solver.case",)  # its numbers are names


class Measure(NamedTuple):
    """One of a `Result`'s figures, as it is shown."""

    name: str
    title: str
    unit: str
    scale: float = 1.0


def measures(results: Sequence[Result]) -> tuple[Measure, Measure]:
    """What leads the comparison, and the figure whose paired difference is shown."""
    quantities = {result.variant.run.quantity for result in results}
    if any(result.estimate("delivered_bps").rounds for result in results):
        delivered = _rate(results, "delivered_bps", "delivered rate")
        return delivered, delivered
    quantity, unit = results[0].variant.run.quantity
    if len(quantities) > 1:
        quantity = "own objective"
        unit = unit if {own for _, own in quantities} == {unit} else ""
    value = _rate(results, "value", quantity) if unit == "bit/s" else Measure("value", quantity, unit)
    return value, Measure("value_db", quantity, "dB per subcarrier") if unit == "bit/s" else value


def numeric_key(results: Sequence[Result]) -> str | None:
    """The varied key along which curves can be drawn: of those whose values are numbers, the one that has most."""
    if len({tuple(result.variant.values.items()) for result in results}) < len(results):
        return None
    values = {key: {number_or_text(each.variant.values[key]) for each in results} for key in results[0].variant.values}
    keys = [key for key, own in values.items() if all(x == "inf" or not isinstance(x, str) for x in own)]
    return max((key for key in keys if key not in NOT_A_SCALE), key=lambda key: len(values[key]), default=None)


def peers(results: Sequence[Result]) -> list[Result] | None:
    """For each variant, the first with its value of the numeric key. None unless other keys are varied too."""
    key = numeric_key(results)
    if key is None or len(results[0].variant.values) == 1:
        return None
    return [next(first for first in results if first.variant.values[key] == own.variant.values[key]) for own in results]


def difference(result: Result, other: Result, name: str) -> Interval:
    """Values of different objectives have none."""
    is_comparable = name == "delivered_bps" or result.variant.run.quantity == other.variant.run.quantity
    return result.difference(other, name) if is_comparable else Interval(None, None, 0)


def rows_of(results: Sequence[Result]) -> list[dict[str, Any]]:
    first, lead, within = results[0], measures(results)[0], peers(results)
    rows = []
    for place, result in enumerate(results):
        summary = result.tally.summary()
        row: dict[str, Any] = {"variant": result.variant.label}
        row |= {key: number_or_text(text) for key, text in result.variant.values.items()}
        if lead.name == "delivered_bps":
            row |= _interval("delivered_bps", result.estimate("delivered_bps"))
        if best := best_fixed_period(results):
            row["is_best_period"] = result is best
        value = result.estimate("value")
        row |= _interval("rate_bps", value if summary.unit == "bit/s" else None) | _interval("value", value)
        row["sum_bits"] = result.estimate("sum_bits").mean
        row |= _differences(result, first, lead, "")
        if within:
            row |= _differences(result, within[place], lead, "within_")
        row["rounds"] = (difference(result, first, lead.name) if place else result.estimate(lead.name)).rounds
        row |= {"cycles": summary.cycles, **_counts(summary)}
        row["all_cycles_rate_bps"] = summary.all_cycles_value if summary.unit == "bit/s" else None
        row |= {name: figure for name, figure in columns(summary).items() if name not in row}
        leading = [name for name in row if name.startswith("delivered_bps")] if lead.name == "delivered_bps" else []
        rows.append({name: row[name] for name in ("variant", *result.variant.values, *leading, *FIXED_COLUMNS)} | row)
    return rows


def table(results: Sequence[Result]) -> str:
    summaries = [result.tally.summary() for result in results]
    lead, gap = measures(results)
    best = best_fixed_period(results)
    cells = {"variant": [result.variant.label + " (the best period)" * (result is best) for result in results]}
    cells[f"{lead.title} {lead.unit}".strip()] = [_cell(result.estimate(lead.name), lead, "") for result in results]
    if len({summary.quantity for summary in summaries}) > 1:
        cells["which is"] = [f"{summary.quantity} {summary.unit * (not lead.unit)}".strip() for summary in summaries]
    unit = gap.unit.split(" ")[0] or "value"
    for title, others in (
        (results[0].variant.label, [results[0]] * len(results)),
        (peer_title(results), peers(results)),
    ):
        if others:
            estimates = [difference(result, other, gap.name) for result, other in zip(results, others, strict=True)]
            cells[f"{unit} over {title}"] = [_cell(estimate, gap, "+") for estimate in estimates]
    if lead.name == "delivered_bps":
        cells["of the bound"] = [_share(summary.share_of_bound) for summary in summaries]
        cells["frames lost"] = [f"{summary.data.get('frames_lost', 0):.0f}" for summary in summaries]
        cells["bytes sent again"] = [f"{summary.data.get('retransmitted_bits', 0) / 8:.0f}" for summary in summaries]
        if any(summary.latency_median_ms is not None for summary in summaries):
            cells["latency ms (median, p99)"] = [_latency(summary) for summary in summaries]
    elif summaries[0].unit == "bit/s":
        cells["holds for"] = [_share(summary.value_share) for summary in summaries]
    counts = [_counts(summary) | {"inferred": summary.inferred} for summary in summaries]
    for name in counts[0]:
        if name in ("counted", "misses", "stand_ins") or any(count[name] for count in counts):
            cells[name.replace("_", "-")] = [str(count[name]) for count in counts]
    widths = [max(map(len, [title, *column])) for title, column in cells.items()]
    lines = [list(cells), *map(list, zip(*cells.values(), strict=True))]
    aligned = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines]
    return "\n".join([*aligned, *_footnotes(summaries, lead, gap)])


def best_fixed_period(results: Sequence[Result]) -> Result | None:
    """Among the variants of `compare --tracking`."""
    fixed = [result for result in results if result.variant.values.get(SCHEDULE, "").startswith(FIXED)]
    return max(fixed, key=lambda result: result.estimate("delivered_bps").mean or 0, default=None)


def peer_title(results: Sequence[Result]) -> str:
    key = numeric_key(results)
    return f"{curve_label(results[0], key)} at the same {str(key).rpartition('.')[2]}"


def curve_label(result: Result, key: str | None) -> str:
    """The variant's values of the other keys."""
    others = {other: text for other, text in result.variant.values.items() if other != key}
    return ", ".join(text if k == "solver.method" else f"{k.partition('.')[2]} {text}" for k, text in others.items())


def number_or_text(text: str) -> float | str:
    """A spreadsheet should get -20 as a number."""
    for kind in (int, float):
        try:
            return kind(text) if math.isfinite(kind(text)) else text
        except ValueError:
            continue
    return text


def _footnotes(summaries: Sequence[Summary], lead: Measure, gap: Measure) -> list[str]:
    first = summaries[0]
    if lead.name == "delivered_bps":
        notes = ["A delivered rate is the user's bits over all the time of the variant's cycles."]
    else:
        origin = "measured after each push" + ", but for those marked inferred" * any(s.inferred for s in summaries)
        notes = [f"SNRs were {origin}."]
        if first.unit == "bit/s":
            notes[0] += " A bound is from log2(1 + SNR), and holds only while the surface shows the chosen patterns."
        if any(summary.outcomes.get("counted", 0) < summary.cycles for summary in summaries):
            notes.append("A mean holds only the counted cycles: with trusted SNRs of the variant's own new answer.")
    if first.by_instrument:
        band = ", and one power gives no rate for the band" * (first.quantity == "SNR")
        notes.append(f"An SNR is the instrument's reading over the chosen level instrument.noise_dbm{band}.")
    computing = "measured" if any(summary.charges_computing for summary in summaries) else "not charged"
    bench = f" The bench is simulated: devices modelled, computing {computing}." * (first.times == "modelled")
    return [*notes, f"Differences are paired{f', in {gap.unit}' * bool(gap.unit)}. Intervals are 95%.{bench}"]


def _differences(result: Result, other: Result, lead: Measure, prefix: str) -> dict[str, Any]:
    value = difference(result, other, "value")
    row: dict[str, Any] = {f"{prefix}baseline": other.variant.label}
    if lead.name == "delivered_bps":
        row |= _interval(f"{prefix}difference_delivered_bps", difference(result, other, "delivered_bps"))
    row |= _interval(f"{prefix}difference_db", difference(result, other, "value_db"))
    row |= _interval(f"{prefix}difference_bps", value if result.variant.run.quantity[1] == "bit/s" else None)
    return row | (_interval(f"{prefix}difference_value", value) if not lead.unit.endswith("bit/s") else {})


def _counts(summary: Summary) -> dict[str, int]:
    counts = {"counted": summary.outcomes.get("counted", 0), "misses": summary.misses}
    counts |= {name: summary.outcomes.get(outcome, 0) for name, outcome in LEFT_OUT.items()}
    counts["failed"] += summary.outcomes.get("unverified", 0)
    return counts


def _rate(results: Sequence[Result], name: str, title: str) -> Measure:
    is_fast = any((result.estimate(name).mean or 0) >= 1e6 for result in results)
    return Measure(name, title, "Mbit/s", 1e-6) if is_fast else Measure(name, title, "kbit/s", 1e-3)


def _interval(name: str, estimate: Interval | None) -> dict[str, float | None]:
    mean, half, _ = estimate or (None, None, 0)
    low, high = (None, None) if mean is None or half is None else (mean - half, mean + half)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


def _cell(estimate: Interval, measure: Measure, sign: str) -> str:
    if estimate.mean is None:
        return "-"
    digits = ".2f" if measure.unit else ".4g"
    half = "" if estimate.half_width is None else f" +- {measure.scale * estimate.half_width:{digits}}"
    return f"{measure.scale * estimate.mean:{sign}{digits}}{half}"


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"


def _latency(summary: Summary) -> str:
    return "-" if summary.latency_median_ms is None else f"{summary.latency_median_ms:g}, {summary.latency_p99_ms:g}"
