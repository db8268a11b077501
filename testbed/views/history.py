"""A run of any length, boiled down to what a page can draw. Its totals are the `Tally`'s."""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from testbed.records.cycle import TIMED_STAGES
from testbed.records.schema import Line, Run
from testbed.records.summary import Tally, weights_of

MAX_POINTS = 1000
RECENT_CYCLES = 300
_MARKED = ("late", "held", "failed", "stand-in", "untrusted", "doubtful")
_DRAWN = ["time_s", "value", "all_cycles_value", "baseline_value", "predicted", "rate_bps"]
_DRAWN += ["cycle_s", "period_s", "deadline_s", *(f"stage_s.{stage}" for stage in TIMED_STAGES)]
_DRAWN += ["delivered_bps", "delivered_bits", "longest_latency_ms", "data.elapsed_s", "data.frames", "data.frames_lost"]
_DRAWN += [f"payload.{name}" for name in ("frames", "frame_errors", "bits", "bit_errors")]
_TRUTHS = [f"truth.{name}" for name in ("perfect_csi", "applied", "applied_mean", "relay_only", "direct_only")]


@dataclass(slots=True)
class _Span:
    """Consecutive cycles. Extremes are kept, so that one slow cycle in a million still shows."""

    first_cycle: int
    marks: Counter[str]
    figures: dict[str, list[float]]
    """Weight, weighted sum, least and greatest."""

    def count(self, marks: set[str], figures: dict[str, float]) -> None:
        """Takes in one cycle."""
        self.marks.update(marks)
        weights = weights_of(figures)
        self.absorb((name, (w := weights.get(name, 1), w * value, value, value)) for name, value in figures.items())

    def absorb(self, figures: Iterable[tuple[str, Sequence[float]]]) -> None:
        for name, (weight, total, least, greatest) in figures:
            if (mine := self.figures.get(name)) is None:
                self.figures[name] = [weight, total, least, greatest]
                continue
            mine[0] += weight
            mine[1] += total
            if least < mine[2]:
                mine[2] = least
            if greatest > mine[3]:
                mine[3] = greatest


class History:
    """Takes cycles one at a time, in constant memory: when there are MAX_POINTS spans, neighbours merge."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.tally = Tally(run)
        self.cycles = 0
        self._spans: list[_Span] = []
        self._span_cycles = 1
        self._recent: deque[tuple[int, set[str], dict[str, float]]] = deque(maxlen=RECENT_CYCLES)

    def add(self, line: Line) -> dict[str, float]:
        """Returns all the cycle's figures."""
        if self.cycles % self._span_cycles == 0:
            if len(self._spans) == MAX_POINTS:
                self._spans = [_merged(self._spans[at : at + 2]) for at in range(0, MAX_POINTS, 2)]
                self._span_cycles *= 2
            self._spans.append(_Span(line.cycle, Counter(), {}))
        all_figures = self.tally.add(line)
        figures = _curves(line, all_figures, self.run)
        marks: set[str] = {line.status, line.outcome, "late" if line.late else line.status}
        self._spans[-1].count(marks, figures)
        self._recent.append((line.cycle, marks, figures))
        self.cycles += 1
        return all_figures

    def series(self) -> dict[str, Any]:
        recent = []
        for cycle, marks, figures in self._recent:
            recent.append(_Span(cycle, Counter(), {}))
            recent[-1].count(marks, figures)
        return {"whole": _columns(self._spans, self._span_cycles), "recent": _columns(recent, 1)}


class Totals:
    """The mean and the extremes of every figure, for programs that read the monitor's data."""

    def __init__(self) -> None:
        self._span = _Span(0, Counter(), {})

    def add(self, figures: dict[str, float]) -> None:
        self._span.count(set(), figures)

    def statistics(self) -> dict[str, dict[str, float | None]]:
        return {name: _statistics(figure) for name, figure in self._span.figures.items()}


class Thinned:
    """Up to `most` of the lines that it is given, evenly spaced: every one, or every second, or every fourth..."""

    def __init__(self, most: int) -> None:
        self.lines: list[Line] = []
        self.step = 1
        self._most = max(most, 2)
        self._given = 0

    def add(self, line: Line) -> None:
        if self._given % self.step == 0:
            self.lines.append(line)
        self._given += 1
        if len(self.lines) > self._most:
            self.lines = self.lines[::2]
            self.step *= 2


def _curves(line: Line, figures: dict[str, float], run: Run) -> dict[str, float]:
    """The figures that are drawn. They keep apart what was measured, what was inferred, and what does not count."""
    curves = {name: figures[name] for name in _DRAWN if name in figures}
    if "value" in figures:
        curves[str(line.snr_origin)] = figures["value"]
    elif "all_cycles_value" in figures:
        curves["not_counted"] = figures["all_cycles_value"]
    return curves | {name: run.shown(figures[name]) for name in _TRUTHS if name in figures}


def _merged(spans: Sequence[_Span]) -> _Span:
    whole = _Span(spans[0].first_cycle, Counter(), {})
    for span in spans:
        whole.marks += span.marks
        whole.absorb(span.figures.items())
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
        "marks": {mark: [span.marks[mark] for span in spans] for mark in _MARKED},
        "figures": figures,
    }
