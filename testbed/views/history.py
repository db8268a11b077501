"""A run of any length, boiled down to what a page can draw."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from controller.rate import db_per_subcarrier
from testbed.records.schema import Line, Run

MAX_POINTS = 1000
RECENT_CYCLES = 300
MAX_NOTES = 20
_MARKED = ("late", "held", "failed", "stand-in")
_RESULTS = ("sum_bits_measured", "sum_bits_predicted", "gain_db", "truth.applied")
_EARLIER_RESULTS = ("truth.applied_mean", "mean_loss_db")  # of the answer that this cycle's push replaced
_OVER_TIME = (*_EARLIER_RESULTS, "truth.perfect_csi_mean", "pattern_age_s", "pushed_share")  # weighted by the period


def figures_of(line: Line, run: Run, before: Line | None) -> dict[str, float]:
    """A cycle's single numbers, under the names of the report's CSV. What is missing or not finite is left out.

    What a stand-in achieved goes under `stand_in.`, so that no mean or curve counts it as the method's.
    """
    measured, baseline = line.sum_bits_measured, line.sum_bits_baseline
    figures = {
        "time_s": line.time_s,
        "sum_bits_measured": measured,
        "sum_bits_predicted": line.sum_bits_predicted,
        "sum_bits_baseline": baseline,
        "cycle_s": line.cycle_s,
        "deadline_s": line.deadline_s,
        "period_s": line.period_s,
        "pattern_age_s": line.pattern_age_s,
        "pushed_share": line.pushed_share,
    }
    if measured is not None and baseline is not None:
        figures["gain_db"] = db_per_subcarrier(measured - baseline, run.subcarriers)
    for name, bits in (line.truth or {}).items():
        figures["truth." + name] = bits
    perfect, applied = figures.get("truth.perfect_csi_mean"), figures.get("truth.applied_mean")
    if perfect is not None and applied is not None:
        figures["mean_loss_db"] = db_per_subcarrier(perfect - applied, run.subcarriers)
    if foreign := _RESULTS * bool(line.stand_in) + _EARLIER_RESULTS * bool(before and before.stand_in):
        figures = {"stand_in." * (name in foreign) + name: value for name, value in figures.items()}
    for stage, seconds in line.stage_s.items():
        figures["stage_s." + stage] = seconds
    return {name: value for name, value in figures.items() if value is not None and math.isfinite(value)}


@dataclass(slots=True)
class _Span:
    """Consecutive cycles. Extremes are kept, so that one slow cycle in a million still shows."""

    first_cycle: int
    statuses: Counter[str]
    figures: dict[str, list[float]]
    """Weight, weighted sum, least and greatest."""
    example: Line | None = None
    """The first of its cycles that has an answer."""

    def absorb(self, figures: Iterable[tuple[str, Sequence[float]]]) -> None:
        for name, (count, total, least, greatest) in figures:
            if (mine := self.figures.get(name)) is None:
                self.figures[name] = [count, total, least, greatest]
                continue
            mine[0] += count
            mine[1] += total
            if least < mine[2]:
                mine[2] = least
            if greatest > mine[3]:
                mine[3] = greatest


class History:
    """Takes cycles one at a time, in constant memory: when there are MAX_POINTS spans, neighbours merge."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.cycles = 0
        self._spans: list[_Span] = []
        self._span_cycles = 1
        self._recent: deque[tuple[Line, dict[str, float]]] = deque(maxlen=RECENT_CYCLES)
        self._notes: dict[str, dict[str, Any]] = {}

    def add(self, line: Line) -> None:
        if self.cycles % self._span_cycles == 0:
            if len(self._spans) == MAX_POINTS:
                self._spans = [_merged(self._spans[at : at + 2]) for at in range(0, MAX_POINTS, 2)]
                self._span_cycles *= 2
            self._spans.append(_Span(line.cycle, Counter(), {}))
        figures = figures_of(line, self.run, self._recent[-1][0] if self._recent else None)
        self._count(line, figures, self._spans[-1])
        self._recent.append((line, figures))
        self.cycles += 1
        if line.note and (line.note in self._notes or len(self._notes) < MAX_NOTES):
            self._notes.setdefault(line.note, {"text": line.note, "first_cycle": line.cycle, "count": 0})["count"] += 1

    def latest(self) -> list[Line]:
        """The last recent cycle that has an answer, if there is one."""
        return next(([line] for line, _ in reversed(self._recent) if line.has_answer(self.run)), [])

    def examples(self, most: int) -> list[Line]:
        """Cycles with an answer, spread over the run and ending with the latest."""
        lines = [span.example for span in self._spans if span.example]
        last = self.latest() or lines[-1:]
        earlier = [line for line in lines if line is not last[0]]
        return earlier[:: math.ceil(len(earlier) / max(most - 1, 1)) or 1] + last

    def overview(self) -> dict[str, Any]:
        whole = _merged(self._spans or [_Span(0, Counter(), {})])
        recent = [_Span(line.cycle, Counter(), {}) for line, _ in self._recent]
        for (line, figures), span in zip(self._recent, recent, strict=True):
            self._count(line, figures, span)
        return {
            "cycles": self.cycles,
            "statuses": dict(whole.statuses),
            "totals": {name: _statistics(figure) for name, figure in whole.figures.items()},
            "notes": [dict(note) for note in self._notes.values()],
            "whole": _columns(self._spans, self._span_cycles),
            "recent": _columns(recent, 1),
        }

    def _count(self, line: Line, figures: dict[str, float], span: _Span) -> None:
        span.statuses[line.status] += 1
        if line.stand_in:
            span.statuses["stand-in"] += 1
        if line.verified_by == "sounding":
            span.statuses["by-sounding"] += 1
        weights = dict.fromkeys(_OVER_TIME, max(figures.get("period_s", 1), 1e-9))
        span.absorb((name, (w := weights.get(name, 1), w * value, value, value)) for name, value in figures.items())
        if span.example is None and line.has_answer(self.run):
            span.example = line


def _merged(spans: Sequence[_Span]) -> _Span:
    whole = _Span(spans[0].first_cycle, Counter(), {})
    for span in spans:
        whole.statuses += span.statuses
        whole.absorb(span.figures.items())
        whole.example = whole.example or span.example
    return whole


def _statistics(figure: Sequence[float] | None) -> dict[str, float | None]:
    if figure is None:
        return {"mean": None, "least": None, "greatest": None}
    return {"mean": figure[1] / figure[0], "least": figure[2], "greatest": figure[3]}


def _columns(spans: Sequence[_Span], span_cycles: int) -> dict[str, Any]:
    figures = {}
    for name in dict.fromkeys(name for span in spans for name in span.figures):
        points = [_statistics(span.figures.get(name)) for span in spans]
        kinds = ("mean", "least", "greatest") if span_cycles > 1 else ("mean",)
        figures[name] = {kind: [point[kind] for point in points] for kind in kinds}
    return {
        "cycles_per_point": span_cycles,
        "first_cycle": [span.first_cycle for span in spans],
        "statuses": {status: [span.statuses[status] for span in spans] for status in _MARKED},
        "figures": figures,
    }
